//! Fuzzers for feeds, hosts files and the saved book.

#![expect(clippy::unwrap_used, reason = "a panic is how a fuzzer reports")]

use ramson_structures::encoding::to_base64;
use ramson_structures::fuzz::*;

use crate::book::{Book, Mark};
use crate::{Hosts, Url};

pub const PARTS: &[Part] = &[
    Part { name: "feed", run: feed, seeds: feeds },
    Part { name: "hosts file", run: hosts, seeds: hosts_files },
    Part { name: "saved book", run: saved, seeds: books },
    Part { name: "subscription URL", run: url, seeds: urls },
];

/// Writes `$0` and `$1` out as destinations. A line that ends in `|10` is signed by the second
/// of them, and before that by the first, as its old holder.
fn expand(short: &str) -> String {
    let whole = [0, 1].map(|index| destination(index).destination().to_base64());
    let line = |short: &str| {
        let (text, signers) = short.split_once('|').unwrap_or((short, ""));
        let mut text = text.replace("$0", &whole[0]).replace("$1", &whole[1]);
        for (signer, key) in signers.bytes().zip(["sig", "oldsig"]).rev() {
            let signature = destination(usize::from(signer & 1)).signing().sign(text.as_bytes());
            let mark = if text.contains("#!") { "#" } else { "#!" };
            text = format!("{text}{mark}{key}={}", to_base64(&signature));
        }
        text + "\n"
    };
    short.lines().take(32).map(line).collect()
}

fn feed(input: Input<'_>) -> Option<()> {
    let mut book = Book::default();
    let tally = book.merge(&expand(&input.text()), false, start());
    assert_eq!(Book::from_text(&book.to_text()), book);
    (tally.refused == 0).then_some(())
}

fn feeds() -> Vec<Vec<u8>> {
    let commands = [
        "b.i2p=$1#!date=5#expires=9999999999|1",
        "a.i2p=$1#!action=changedest#olddest=$0|10",
        "a.i2p=$1#!action=adddest#olddest=$0|10",
        "b.i2p=$0#!action=changename#oldname=a.i2p|0",
        "b.i2p=$0#!action=addname#oldname=a.i2p|0",
        "x.a.i2p=$1#!action=addsubdomain#olddest=$0#oldname=a.i2p|10",
        "#!action=remove#date=5#dest=$0#name=a.i2p|0",
        "#!action=removeall#dest=$0|0",
    ];
    commands.map(|command| cat!["a.i2p=$0\n", command]).into()
}

fn hosts(input: Input<'_>) -> Option<()> {
    let hosts = Hosts::parse(&expand(&input.text()), drop);
    assert_eq!(Hosts::parse(&hosts.to_text(), drop), hosts);
    (hosts.count() > 0).then_some(())
}

fn hosts_files() -> Vec<Vec<u8>> {
    vec![cat!["# mine\na.i2p = $0\nb_c.i2p=", destination(1).destination().hash().to_address()]]
}

fn saved(input: Input<'_>) -> Option<()> {
    let book = Book::from_text(&input.text());
    assert_eq!(Book::from_text(&book.to_text()).names, book.names);
    (!book.marks.is_empty()).then_some(())
}

fn books() -> Vec<Vec<u8>> {
    let mut book = Book::default();
    book.merge(&expand("a.i2p=$0\n#!action=remove#dest=$1#name=b.i2p|1"), false, start());
    book.marks.insert("http://a.i2p/".into(), Mark::default());
    vec![book.to_text().into_bytes()]
}

fn url(input: Input<'_>) -> Option<()> {
    let written = input.text().parse::<Url>().ok()?.to_string();
    assert_eq!(written.parse::<Url>().unwrap().to_string(), written);
    Some(())
}

fn urls() -> Vec<Vec<u8>> {
    vec![b"http://a.i2p:81/hosts.txt?b=c".to_vec()]
}
