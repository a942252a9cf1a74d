//! What a release wrote stays readable. Each folder of `tests/fixtures` was made by [`record`] with
//! the version that it is named after, and is never changed.

use crate::harness::*;
use crate::relay::Relay;
use protocol::Message;
use replica::{Ledger, Linux, Store};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::rc::Rc;

const STATE: &str = ".local/state/tlvsync";

fn releases() -> Vec<Tree> {
    let folders = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let mut releases: Vec<_> = folders.map(|folder| Tree(folder.unwrap().path())).collect();
    // A release may have changed only the format of vaults.
    releases.retain(|release| release.has("base"));
    assert!(!releases.is_empty());
    releases
}

/// The tree that the stored state describes.
fn plant(tree: &Tree) {
    for (name, text) in [("d/kept", "second"), ("caf\u{e9} 100%", "odd"), ("doomed", "still here")] {
        tree.write_dated(name, text, 1_500_000_000.5);
        tree.chmod(name, 0o644);
    }
    tree.chmod("d", 0o755);
    tree.link("link", "d/kept");
}

/// The stored file or folder whose name starts like this, of the replica at `root` if one is given.
fn stored(p: &Pair, root: Option<&Tree>, prefix: &str) -> PathBuf {
    let key = root.map(|root| state::Digest::of(root.path("").as_bytes()).to_string()[..16].to_string());
    let is_it = |path: &PathBuf| {
        path.file_name().unwrap().to_str().unwrap().starts_with(prefix)
            && key.as_ref().is_none_or(|key| path.iter().any(|part| part == &**key))
    };
    p.home.at(p.home.entries().into_keys().find(is_it).unwrap())
}

fn copy(from: PathBuf, to: PathBuf) {
    assert!(tool(&[&"mkdir", &"-p", &to.parent().unwrap()]) && tool(&[&"cp", &"-rT", &from, &to]));
}

/// The only mark on `root`, as `ID_VALUE`.
fn mark(root: &Tree) -> String {
    let (mut key, mut value) = ([0; 200], [0; 200]);
    let length = rustix::fs::listxattr(&root.0, &mut key[..]).unwrap();
    let key = str::from_utf8(&key[..length - 1]).unwrap();
    let length = rustix::fs::getxattr(&root.0, key, &mut value[..]).unwrap();
    format!("{}_{}", key.strip_prefix("user.tlvsync.").unwrap(), str::from_utf8(&value[..length]).unwrap())
}

/// Makes `root` the replica that `release` has recorded as `side`.
fn take_over(p: &Pair, root: &Tree, release: &Tree, side: &str) {
    let index = stored(p, Some(root), "index-");
    let (store, name) = index.to_str().unwrap().rsplit_once('/').unwrap();
    let load =
        || Ledger::load(&Store { disk: Rc::new(Linux), path: store.into() }, name).unwrap().keeping_stamps();
    let own = load();
    copy(release.at(format!("index-{side}")), index.clone());
    // Release 0.1 had no marks and no lineages.
    if release.has("mark-a") {
        copy(release.at(format!("lineage-{side}")), stored(p, Some(root), "lineage-"));
        ["path", "birth"]
            .iter()
            .for_each(|key| load().set_note(key, own.note(key).map(String::from)).unwrap());
        let mark = release.read(format!("mark-{side}"));
        let mut fields: Vec<_> = mark.split('_').collect();
        fields.splice(2..4, [store.rsplit('/').next().unwrap(), name.trim_start_matches("index-")]);
        root.write(format!(".tlvsync/mark_{}", fields.join("_")), "");
    }
}

/// The id in the last seal of a lineage.
fn lineage_id(file: PathBuf) -> Vec<u8> {
    std::fs::read(file).unwrap().last_chunk::<24>().unwrap()[..8].into()
}

#[test]
#[ignore = "run once for each release that changes a format"]
fn record() {
    let version = env!("CARGO_PKG_VERSION").rsplit_once('.').unwrap().0;
    let out = Tree(env!("CARGO_MANIFEST_DIR").into()).folder(&format!("tests/fixtures/{version}"));
    assert!(!out.has("base"), "a release's fixtures are never replaced");
    let mut p = Pair::new(true);
    plant(&p.a);
    p.a.write("d/kept", "first");
    let relay = Relay::before(&mut p);
    p.b.write("download", "text ".repeat(200));
    p.converge(&[]);
    ["to-server", "to-client"].into_iter().zip(relay.take()).for_each(|(name, bytes)| out.write(name, bytes));
    p.a.remove("download");
    p.a.write_dated("d/kept", "second", 1_500_000_000.5);
    p.converge(&["--pair", &p.run(SERVER, &["--invite", "laptop", "b"]).out]);
    let indexes = [
        ("index-a", Some(&p.a), "index-"),
        ("index-b", Some(&p.b), "index-"),
        ("history-1", Some(&p.b), "history-1"),
        ("lineage-a", Some(&p.a), "lineage-"),
        ("lineage-b", Some(&p.b), "lineage-"),
    ];
    let others = ["base", "clients", "visits", "keys"].map(|name| (name, None, name));
    indexes
        .into_iter()
        .chain(others)
        .for_each(|(name, root, prefix)| copy(stored(&p, root, prefix), out.at(name)));
    [("mark-a", &p.a), ("mark-b", &p.b)].iter().for_each(|(name, root)| out.write(name, mark(root)));
    out.write("pair", stored(&p, None, "base").parent().unwrap().file_name().unwrap().as_encoded_bytes());
}

#[test]
fn a_stored_state_tells_deletions_and_a_stored_history_restores() {
    for release in releases() {
        let mut p = Pair::new(false);
        [&p.a, &p.b].into_iter().for_each(plant);
        p.converge(&[]);
        take_over(&p, &p.a, &release, "a");
        take_over(&p, &p.b, &release, "b");
        copy(release.at("history-1"), stored(&p, Some(&p.b), "root").with_file_name("history-1"));
        copy(release.at("base"), p.home.at(format!("{STATE}/pairs/{}/base", release.read("pair"))));
        p.sync(&["--restore", "d/kept", "--to", &p.top.path("restored")]).gives(0);
        assert_eq!(p.top.read("restored"), "first");
        p.a.remove("doomed");
        assert_eq!(p.converge(&["--json"]).ops(), "delete-remote doomed");
        if release.has("lineage-b") {
            let lineages = [stored(&p, Some(&p.b), "lineage-"), release.at("lineage-b")].map(lineage_id);
            assert_eq!(lineages[0], lineages[1], "the lineage has started over");
        }
    }
}

#[test]
fn stored_keys_still_pair() {
    for release in releases() {
        let mut p = Pair::new(true);
        p.serve();
        copy(release.at("keys"), p.home.at(format!("{STATE}/keys")));
        ["clients", "visits"]
            .iter()
            .for_each(|name| copy(release.at(name), stored(&p, Some(&p.b), "root").with_file_name(name)));
        assert!(p.run(SERVER, &["--clients", "--json", "b"]).json()[0]["received"].as_u64() > Some(0));
        // The server has another port now.
        let mut pins = Ledger::load(
            &Store { disk: Rc::new(Linux), path: p.home.at(format!("{STATE}/keys")) },
            "servers",
        )
        .unwrap();
        pins.set_note(&format!("127.0.0.1 {}", p.port), pins.notes().values().next().cloned()).unwrap();
        p.a.write("f", "x");
        p.converge(&[]);
        p.server.as_ref().unwrap().wait_to_say("laptop in b: 1 written");
    }
}

/// The names of the extended messages in what a server sent, and the file content among them.
fn understood(mut bytes: &[u8]) -> (Vec<String>, Vec<u8>) {
    let (channel, mut names, mut content) = (link::Channel::default(), Vec::new(), Vec::new());
    while channel.input(|room| bytes.read(room)).unwrap() > 0 {}
    channel.extend();
    while let Some(message) = turn::complete(Message::receive(&channel)) {
        match message.unwrap() {
            Message::Piece { piece: replica::Piece::Data(data) } if data.starts_with(b"text") => {
                content.extend(&*data)
            }
            // A lineage's excerpt comes as data too, and has random ids.
            Message::Piece { piece: replica::Piece::Data(_) } => {}
            message => names.extend(format!("{message:?}").split(' ').next().map(String::from)),
        }
    }
    names.sort();
    (names, content)
}

#[test]
fn a_recorded_client_gets_the_answers_that_it_got() {
    for release in releases() {
        let mut p = Pair::new(true);
        p.b.write("download", "text ".repeat(200));
        p.serve();
        let [requests, answers] =
            ["to-server", "to-client"].map(|name| std::fs::read(release.at(name)).unwrap());
        let (mut socket, mut heard, expected) =
            (std::net::TcpStream::connect(("127.0.0.1", p.port)).unwrap(), Vec::new(), understood(&answers));
        socket.write_all(&requests).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_millis(20))).unwrap();
        wait_for("the same answers", || (socket.read_to_end(&mut heard), understood(&heard)).1 == expected);
        assert_eq!(
            [p.b.read("d/kept"), p.b.read("link"), p.b.read("caf\u{e9} 100%")],
            ["first", "first", "odd"]
        );
        assert_eq!(
            (expected.1.len(), std::os::unix::fs::MetadataExt::mtime_nsec(&p.b.stat("doomed"))),
            (1000, 500_000_000)
        );
    }
}
