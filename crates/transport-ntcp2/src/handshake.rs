//! The three handshake messages. Each step is a type that the next one uses up.

use std::time::Duration;

use ramson_base::{Now, Recent, Rng};
use ramson_crypto::aead::TAG_LEN;
use ramson_crypto::hfs;
use ramson_crypto::kem::{self, Kem};
use ramson_crypto::noise::Noise;
use ramson_crypto::x25519::{PrivateKey, PublicKey};
use ramson_structures::address::Style;
use ramson_structures::{Error as Format, NetId, Read, Reader, RouterHash, RouterInfo, block};
use rand::RngExt;

use crate::frame::{OPTIONS, ROUTER_INFO, put_router_info};
use crate::head::{Disguise, MIN_HEAD_LEN, Options, mix_ephemeral, mix_padding, mix_theirs};
use crate::{Error, Keys, Remote, Session};

/// The hybrid handshakes give this version too.
const VERSION: u8 = 2;
const SEALED_KEY_LEN: usize = 32 + TAG_LEN;
const MAX_CONFIRMED_LEN: usize = 2 * RouterInfo::MAX_LEN;

/// Alice, having sent SessionRequest.
pub struct AwaitCreated {
    noise: Noise,
    disguise: Disguise,
    ephemeral: PrivateKey,
    secret: Option<kem::Secret>,
    /// The plaintext of message 3, fixed now because message 1 gives its length.
    confirmed: Vec<u8>,
}

impl AwaitCreated {
    /// Starts a handshake, hybrid if `remote` offers one, and returns SessionRequest.
    pub fn start(
        us: &RouterInfo,
        remote: &Remote,
        now: Now,
        rng: &mut Rng,
    ) -> Result<(Self, Vec<u8>), Error> {
        let mut confirmed = Vec::new();
        put_router_info(&mut confirmed, us);
        block::put_padding(&mut confirmed, rng.random_range(0..64));

        let options = Options {
            net_id: us.net_id().0,
            version: VERSION,
            confirmed_len: confirmed.len() + TAG_LEN,
            ..Options::new(remote.kem, now, rng)
        };
        Self::request(&options, confirmed, remote, rng)
    }

    pub(crate) fn request(
        options: &Options,
        confirmed: Vec<u8>,
        remote: &Remote,
        rng: &mut Rng,
    ) -> Result<(Self, Vec<u8>), Error> {
        let mut noise = begin(remote.kem, &remote.static_key);
        let mut disguise = Disguise { key: remote.hash, iv: remote.iv };
        let ephemeral = mix_ephemeral(&mut noise, &remote.static_key, rng)?;
        let mut request = disguise.hide(ephemeral.public(), remote.kem.is_some());
        let secret = hfs::write_e1(&mut noise, remote.kem, &mut request, rng);
        options.seal(&mut noise, &mut request, rng);
        Ok((Self { noise, disguise, ephemeral, secret, confirmed }, request))
    }

    /// The length of the head of SessionCreated.
    pub fn head_len(&self) -> usize {
        MIN_HEAD_LEN + hfs::ekem1_len(self.secret.as_ref().map(kem::Secret::kem))
    }

    pub fn read(mut self, head: &mut [u8], now: Now) -> Result<ReadCreated, Error> {
        let (hidden, sealed) = head.split_first_chunk_mut().ok_or(Format::Truncated)?;
        let (remote, _) = self.disguise.reveal(hidden, None);
        mix_theirs(&mut self.noise, &self.ephemeral, &remote)?;
        let sealed = hfs::read_ekem1(&mut self.noise, self.secret.as_ref(), sealed)?;
        let options = Options::open(&mut self.noise, sealed)?;
        options.check_time(now)?;
        Ok(ReadCreated {
            noise: self.noise,
            remote,
            confirmed: self.confirmed,
            padding_len: options.padding_len,
            clock_offset: options.clock_offset(now),
        })
    }
}

/// Alice, having read the head of SessionCreated.
pub struct ReadCreated {
    noise: Noise,
    remote: PublicKey,
    confirmed: Vec<u8>,
    padding_len: usize,
    clock_offset: i64,
}

impl ReadCreated {
    /// By how many seconds Bob's clock is ahead of ours.
    pub fn clock_offset(&self) -> i64 {
        self.clock_offset
    }

    pub fn padding_len(&self) -> usize {
        self.padding_len
    }

    /// Returns the session and SessionConfirmed.
    pub fn confirm(
        mut self,
        padding: &[u8],
        keys: &Keys,
        rng: &mut Rng,
    ) -> Result<(Session, Vec<u8>), Error> {
        mix_padding(&mut self.noise, padding);
        let mut message = Vec::new();
        self.noise.encrypt(&keys.static_key.public().0, &mut message);
        self.noise.mix_dh(&keys.static_key, &self.remote)?;
        self.noise.encrypt(&self.confirmed, &mut message);
        Ok((Session::initiator(&self.noise, rng), message))
    }
}

/// Bob, before any handshake.
pub struct Responder {
    keys: Keys,
    kem: Option<Kem>,
    hash: RouterHash,
    net_id: NetId,
    seen: parking_lot::Mutex<Recent<[u8; 16]>>,
}

impl Responder {
    /// Far longer than the skew allows, since even a stale request draws a reply.
    const REPLAY_WINDOW: Duration = Duration::from_secs(3600);
    const REPLAY_CAP: usize = 56_000;

    /// It takes classic handshakes, and hybrid ones with `kem`. A request does not name its
    /// variant, so there can be only one.
    pub fn new(keys: Keys, kem: Option<Kem>, hash: RouterHash, net_id: NetId) -> Self {
        let seen = Recent::new(Self::REPLAY_WINDOW, Self::REPLAY_CAP).into();
        Self { keys, kem, hash, net_id, seen }
    }

    /// The length of the head of a SessionRequest that begins with `start`.
    pub fn head_len(&self, start: &[u8; MIN_HEAD_LEN]) -> usize {
        let (_, kem) = self.disguise().reveal(&start.as_chunks().0[0], self.kem);
        MIN_HEAD_LEN + hfs::e1_len(kem)
    }

    /// Reads the head of SessionRequest. After an error, the caller must send nothing.
    pub fn read(&self, head: &mut [u8], now: Now) -> Result<ReadRequest, Error> {
        let fingerprint = Reader::new(head).read()?;
        if self.seen.lock().contains(&fingerprint) {
            return Err(Error::Replay);
        }
        let (hidden, sealed) = head.split_first_chunk_mut().ok_or(Format::Truncated)?;
        let mut disguise = self.disguise();
        let (remote, kem) = disguise.reveal(hidden, self.kem);
        let mut noise = begin(kem, self.keys.static_key.public());
        mix_theirs(&mut noise, &self.keys.static_key, &remote)?;
        let (kem_key, sealed) = hfs::read_e1(&mut noise, kem, sealed)?;
        let options = Options::open(&mut noise, sealed)?;
        // Only now, or random bytes could flush the filter.
        if !self.seen.lock().insert(fingerprint, now) {
            return Err(Error::Replay);
        }
        if ![0, self.net_id.0].contains(&options.net_id) {
            return Err(Error::OtherNetwork(options.net_id));
        }
        if options.version != VERSION {
            return Err(Format::Unsupported("NTCP version", options.version.into()).into());
        }
        if options.confirmed_len > MAX_CONFIRMED_LEN {
            return Err(Format::TooLarge("SessionConfirmed").into());
        }
        Ok(ReadRequest { noise, disguise, remote, kem_key, options, net_id: self.net_id })
    }

    fn disguise(&self) -> Disguise {
        Disguise { key: self.hash, iv: self.keys.iv }
    }
}

/// Bob, having read the head of SessionRequest.
pub struct ReadRequest {
    noise: Noise,
    disguise: Disguise,
    remote: PublicKey,
    kem_key: Option<hfs::PeerKey>,
    options: Options,
    net_id: NetId,
}

impl ReadRequest {
    /// The variant, if the handshake is hybrid.
    pub fn kem(&self) -> Option<Kem> {
        self.kem_key.as_ref().map(hfs::PeerKey::kem)
    }

    pub fn padding_len(&self) -> usize {
        self.options.padding_len
    }

    /// Returns SessionCreated. A peer with a wrong clock gets one too, to learn our time from,
    /// and is refused at the next step.
    pub fn reply(
        mut self,
        padding: &[u8],
        now: Now,
        rng: &mut Rng,
    ) -> Result<(AwaitConfirmed, Vec<u8>), Error> {
        mix_padding(&mut self.noise, padding);
        let options = Options::new(self.kem(), now, rng);
        let ephemeral = mix_ephemeral(&mut self.noise, &self.remote, rng)?;
        let mut created = self.disguise.hide(ephemeral.public(), false);
        hfs::write_ekem1(&mut self.noise, self.kem_key, &mut created, rng)?;
        options.seal(&mut self.noise, &mut created, rng);
        let next = AwaitConfirmed {
            noise: self.noise,
            ephemeral,
            net_id: self.net_id,
            confirmed_len: self.options.confirmed_len,
            clock: self.options.check_time(now),
        };
        Ok((next, created))
    }
}

/// Bob, having sent SessionCreated.
pub struct AwaitConfirmed {
    noise: Noise,
    ephemeral: PrivateKey,
    net_id: NetId,
    confirmed_len: usize,
    clock: Result<(), Error>,
}

impl AwaitConfirmed {
    /// The length of SessionConfirmed.
    pub fn message_len(&self) -> usize {
        SEALED_KEY_LEN + self.confirmed_len
    }

    /// Returns the session and who it is with.
    pub fn read(
        mut self,
        message: &mut [u8],
        now: Now,
        rng: &mut Rng,
    ) -> Result<(Session, RouterInfo), Error> {
        self.clock?;
        let (key, payload) =
            message.split_at_mut_checked(SEALED_KEY_LEN).ok_or(Format::Truncated)?;
        let key = PublicKey::parse(self.noise.decrypt(key)?)?;
        self.noise.mix_dh(&self.ephemeral, &key)?;

        let blocks: Vec<_> =
            block::split(self.noise.decrypt(payload)?).collect::<Result<_, _>>()?;
        let ([(ROUTER_INFO, [_flags, info @ ..])]
        | [(ROUTER_INFO, [_flags, info @ ..]), (OPTIONS, _)]) = &blocks[..]
        else {
            return Err(Format::Invalid("blocks in SessionConfirmed").into());
        };
        let info = RouterInfo::verify(info)?;
        if info.net_id() != self.net_id {
            return Err(Error::OtherNetwork(info.net_id().0));
        }
        if !info.is_fresh(now.wall) {
            return Err(Error::StaleRouterInfo);
        }
        if !info.addresses(Style::Ntcp2).iter().any(|address| address.static_key() == Some(key)) {
            return Err(Error::WrongKey);
        }
        Ok((Session::responder(&self.noise, rng), info))
    }
}

fn begin(kem: Option<Kem>, bob: &PublicKey) -> Noise {
    let Some(kem) = kem.map(Kem::name) else {
        return Noise::new("Noise_XKaesobfse+hs2+hs3_25519_ChaChaPoly_SHA256", bob);
    };
    Noise::new(&format!("Noise_XKhfsaesobfse+hs2+hs3_25519+{kem}_ChaChaPoly_SHA256"), bob)
}
