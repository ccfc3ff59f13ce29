//! The checksum of a tunnel message without layers: SHA-256 of its fragments and its IV.
//!
//! It is a gateway's or an endpoint's largest cost, so messages are hashed side by side.

use arrayvec::ArrayVec;
use ramson_crypto::sha256;

use super::{CHECKSUM_LEN, IV_LEN};
use crate::layer::Data;

pub(super) const LANES: usize = 16;
/// Fewer than this are done sooner one by one.
const WORTH_LANES: usize = 6;
const PLACE: std::ops::Range<usize> = IV_LEN..IV_LEN + CHECKSUM_LEN;

pub(super) type Sum = [u8; CHECKSUM_LEN];

/// The fragments of a tunnel message whose checksum is right.
pub struct Fragments<'a>(pub(super) &'a [u8]);

/// Fills in each message's checksum.
pub(super) fn seal<'a>(mut messages: impl Iterator<Item = &'a mut Data>) {
    loop {
        let mut group: ArrayVec<_, LANES> = messages.by_ref().take(LANES).collect();
        if group.is_empty() {
            return;
        }
        let parts: ArrayVec<_, LANES> =
            group.iter().map(|data| parts(data).unwrap_or_default()).collect();
        let sums = sums(&parts);
        drop(parts);
        group.iter_mut().zip(sums).for_each(|(data, sum)| data[PLACE].copy_from_slice(&sum));
    }
}

/// Passes on those that are intact, each with its label. Any hop may have spoilt the others, so
/// there is nobody to tell or to blame.
pub fn verify<'a, T>(
    messages: impl Iterator<Item = (T, &'a Data)>,
    mut take: impl FnMut(T, Fragments<'a>),
) {
    let mut messages =
        messages.filter_map(|(label, data)| Some((label, data, parts(data)?))).fuse();
    loop {
        let group: ArrayVec<_, LANES> = messages.by_ref().take(LANES).collect();
        if group.is_empty() {
            return;
        }
        let sums = sums(&group.iter().map(|(.., parts)| *parts).collect::<ArrayVec<_, LANES>>());
        for ((label, data, [fragments, _]), sum) in group.into_iter().zip(sums) {
            if data[PLACE] == sum {
                take(label, Fragments(fragments));
            }
        }
    }
}

/// What is hashed. `None` if the padding has no end.
fn parts(data: &Data) -> Option<[&[u8]; 2]> {
    let rest = &data[PLACE.end..];
    Some([&rest[rest.iter().position(|byte| *byte == 0)? + 1..], &data[..IV_LEN]])
}

fn sums(messages: &[[&[u8]; 2]]) -> [Sum; LANES] {
    #[cfg(target_arch = "x86_64")]
    if let Some(cpu) = super::x86::Avx512::detect().filter(|_| messages.len() >= WORTH_LANES) {
        return cpu.sums(messages);
    }
    std::array::from_fn(|lane| {
        messages.get(lane).map(|parts| sha256(parts).as_chunks().0[0]).unwrap_or_default()
    })
}

#[cfg(test)]
mod tests {
    use ramson_base::Rng;

    use super::*;

    #[test]
    fn any_group_of_any_lengths_gets_the_librarys_sums() {
        let (rng, iv) = (&mut Rng::insecure(1), [7; IV_LEN]);
        let bytes: [u8; 1003] = rng.array();
        for first in 0..=bytes.len() {
            let length = |lane: usize| (first + 67 * lane) % (bytes.len() + 1);
            let messages =
                Vec::from_iter((0..=first % LANES).map(|lane| [&bytes[length(lane)..], &iv]));
            for (sum, parts) in sums(&messages).iter().zip(&messages) {
                assert_eq!(sum[..], sha256(parts)[..CHECKSUM_LEN]);
            }
        }
    }
}
