//! Both programs against a strict version 1 peer.

use crate::harness::*;
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use tlv::Message::{self, *};

pub(crate) struct Wire {
    socket: TcpStream,
    /// The names that the peer reported as failed.
    failed: Vec<String>,
}

impl Wire {
    fn new(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        let mut wire = Self { socket, failed: Vec::new() };
        wire.send(Header { version: 1, magic: 116 }, b"");
        assert_eq!(wire.receive(), Some(Header { version: 1, magic: 116 }));
        wire
    }

    pub(crate) fn client(port: u16) -> Self {
        Self::new(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    fn send(&mut self, message: Message, body: &[u8]) {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        let _ = self.socket.write_all(&[&bytes, body].concat());
    }

    fn put(&mut self, name: &str, content: &[u8], mtime: u64) {
        self.send(FileHeader { mtime, size: content.len() as u64, mode: 0o640, name: name.into() }, content);
    }

    fn take(&mut self, count: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count as usize];
        self.socket.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// The next message that is no notification.
    pub(crate) fn receive(&mut self) -> Option<Message> {
        let header = self.take(3)?;
        let value = self.take(u64::from(u16::from_be_bytes([header[1], header[2]])) - 3)?;
        match Message::decode(tlv::Frame { kind: header[0], value: &value })
            .unwrap()
            .expect("a version 1 type")
        {
            Notification { name, .. } => {
                self.failed.push(String::from_utf8(name).unwrap());
                self.receive()
            }
            message => Some(message),
        }
    }

    pub(crate) fn listing(&mut self) -> Vec<String> {
        self.send(ListRequest, b"");
        let Some(ListHeader { entries }) = self.receive() else { panic!("no listing: {:?}", self.failed) };
        let entry = |_| match self.receive() {
            Some(ListEntry { mtime, size, name }) => {
                format!("{} {size} {mtime}", String::from_utf8(name).unwrap())
            }
            other => panic!("{other:?}"),
        };
        (0..entries).map(entry).collect()
    }
}

#[test]
fn a_foreign_client_lists_gets_puts_and_deletes() {
    let mut p = Pair::new(true);
    p.b.write_dated("d/f", "hello", 1000.5);
    p.b.link("link", "d");
    p.serve();
    let mut wire = Wire::client(p.port);
    assert_eq!(wire.listing(), ["d/f 5 1000"]);
    wire.send(FileRequest { name: "absent".into() }, b"");
    wire.send(FileRequest { name: "./d/f".into() }, b"");
    assert!(matches!(wire.receive(), Some(FileHeader { mtime: 1000, size: 5, .. })));
    assert_eq!(wire.take(5).unwrap(), b"hello");
    wire.put("new/deep/g", b"first", 7);
    wire.put("new/deep/g", &noise(1, MIB), 8);
    wire.send(DeleteRequest { name: "d/f".into() }, b"");
    wire.put("d", b"was a folder", 9);
    assert_eq!(wire.listing(), ["d 12 9", "new/deep/g 1048576 8"]);
    assert_eq!((wire.failed, p.b.stat("d").mode() & 0o777), (vec!["absent".into()], 0o640));
}

#[test]
fn a_foreign_client_reaches_nothing_outside_the_root_or_in_the_state() {
    let mut p = Pair::new(true);
    p.top.write("outside/secret", "secret");
    p.b.link("door", "../outside");
    p.home = p.b.folder("home");
    p.serve();
    let mut wire = Wire::client(p.port);
    let names = [
        "../outside/secret",
        "door/secret",
        &p.top.path("outside/secret"),
        "home/.local/state/tlvsync/x",
        ".tlvsync/x",
    ];
    for name in names {
        wire.put(name, b"changed", 1);
        wire.send(FileRequest { name: name.into() }, b"");
        wire.send(DeleteRequest { name: name.into() }, b"");
    }
    assert!(wire.listing().is_empty());
    assert!(
        names.iter().all(|name| wire.failed.iter().filter(|failed| failed == name).count() >= 3),
        "{:?}",
        wire.failed
    );
    assert_eq!(p.top.read("outside/secret"), "secret");
}

#[test]
fn a_broken_upload_and_a_stalled_reader_harm_nobody() {
    let mut p = Pair::new(true);
    p.b.write_dated("f", "old", 5.0);
    p.b.write("big", noise(1, 20 * MIB));
    p.serve();
    let (mut broken, mut stalled) = (Wire::client(p.port), Wire::client(p.port));
    broken.send(FileHeader { mtime: 1, size: 1000, mode: 0o644, name: "f".into() }, b"half");
    (0..50).for_each(|_| stalled.send(FileRequest { name: "big".into() }, b""));
    assert_eq!(Wire::client(p.port).listing()[1..], ["f 3 5"]);
    drop(broken);
    wait_for("the staged file to go", || p.b.entries().len() == 2);
    assert_eq!(p.b.read("f"), "old");
}

#[test]
fn a_folder_that_cannot_be_read_is_not_listed_as_empty() {
    let mut p = Pair::new(true);
    p.drop_root();
    p.b.write("d/f", "x");
    p.serve();
    p.b.chmod("d", 0);
    let mut wire = Wire::client(p.port);
    wire.send(ListRequest, b"");
    assert!(wire.receive().is_none() && wire.failed[0].contains("cannot read d"));
}

type Files = Arc<Mutex<BTreeMap<String, (Vec<u8>, u64)>>>;

/// Starts a server in memory that never sends a notification, and drops any file called `refused`.
fn foreign_server(p: &mut Pair, files: &[(&str, &str)]) -> Files {
    let files: Files =
        Arc::new(Mutex::new(files.iter().map(|&(name, text)| (name.into(), (text.into(), 1000))).collect()));
    let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), files.clone());
    p.relay_port = Some(listener.local_addr().unwrap().port());
    std::thread::spawn(move || {
        for mut wire in listener.incoming().flatten().map(Wire::new) {
            while let Some(request) = wire.receive() {
                answer(&mut wire, request, &mut shared.lock().unwrap());
            }
        }
    });
    files
}

fn answer(wire: &mut Wire, request: Message, files: &mut BTreeMap<String, (Vec<u8>, u64)>) {
    let text = |name| String::from_utf8(name).unwrap();
    match request {
        ListRequest => {
            wire.send(ListHeader { entries: files.len() as u64 }, b"");
            files.iter().for_each(|(name, (data, mtime))| {
                wire.send(
                    ListEntry { mtime: *mtime, size: data.len() as u64, name: name.clone().into() },
                    b"",
                )
            });
        }
        FileRequest { name } => files
            .get_key_value(&text(name))
            .into_iter()
            .for_each(|(name, (data, mtime))| wire.put(name, data, *mtime)),
        DeleteRequest { name } => _ = files.remove(&text(name)),
        FileHeader { mtime, size, name, .. } => files
            .extend(wire.take(size).filter(|_| name != b"refused").map(|data| (text(name), (data, mtime)))),
        other => panic!("a client sent {other:?}"),
    }
}

fn names(files: &Files) -> String {
    files.lock().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_silent_server_gets_edits_deletions_and_conflicts() {
    let mut p = Pair::new(true);
    let files = foreign_server(&mut p, &[("theirs/f", "1"), ("same", "s"), ("gone", "g"), ("kind", "k")]);
    p.a.write("same", "s");
    p.a.write("ours/big", noise(1, 5 * MIB));
    p.a.link("link", "same");
    p.a.folder("empty");
    p.sync(&[]).gives(0).says("links and empty folders cannot be synced");
    assert_eq!(
        (names(&files), p.a.stat("theirs/f").mode() & 0o777),
        ("gone kind ours/big same theirs/f".into(), 0o640)
    );
    assert_eq!(p.sync(&[]).gives(0).said, "In sync: nothing changed.\n");

    ["gone", "kind"].iter().for_each(|name| p.a.remove(name));
    p.a.write("kind/now-a-folder", "x");
    p.a.write("same", "ours");
    files.lock().unwrap().remove("ours/big");
    files.lock().unwrap().insert("same".into(), ("them".into(), 2000));
    p.sync(&[]).gives(1).says("conflict");
    assert_eq!(
        [names(&files), p.a.names()],
        ["kind/now-a-folder same theirs/f", "empty kind kind/now-a-folder link same theirs theirs/f"]
    );
    p.sync(&["--conflict", "keep-both"]).gives(0);
    assert_eq!((p.a.read("same"), files.lock().unwrap().len()), ("them".into(), 4));
    assert_eq!(p.sync(&[]).gives(0).said, "In sync: nothing changed.\n");
}

#[test]
fn a_silent_failure_a_bad_name_and_another_folder_are_noticed() {
    let mut p = Pair::new(true);
    let files = foreign_server(&mut p, &[("../escaped", "x"), ("1", "1"), ("2", "2")]);
    p.a.write("refused", "precious");
    (0..2).for_each(|_| _ = p.sync(&[]).gives(2).says("did not store it").says("leads out of the folder"));
    *files.lock().unwrap() = [("stranger".into(), (vec![], 1))].into();
    p.sync(&[]).gives(3).says("may be serving another folder");
    assert!(p.a.names() == "1 2 refused" && !p.top.has("escaped"));
}

#[test]
fn a_version_1_server_is_said_once_to_carry_no_properties_and_gets_the_content() {
    let mut p = Pair::new(true);
    let files = foreign_server(&mut p, &[("theirs", "x")]);
    p.a.write("mine", "y");
    let ran = p.sync(crate::metadata::ALL).gives(0);
    assert_eq!(
        ran.said.matches("cannot carry extended attributes or ACLs or owners").count(),
        1,
        "{}",
        ran.said
    );
    assert_eq!([names(&files), p.a.names()], ["mine theirs"; 2]);
}

#[test]
fn a_watch_polls_a_version_1_server_under_the_rules_of_both() {
    let mut p = Pair::new(true);
    let files = foreign_server(&mut p, &[(".syncignore", "*.log"), ("their.log", "x")]);
    p.a.write("our.log", "x");
    let watch = p.start(&["-w"]);
    watch.wait_to_say("In sync");
    files.lock().unwrap().insert("late".into(), ("x".into(), 5));
    wait_for("the poll", || p.a.has("late"));
    assert_eq!([names(&files), p.a.names()], [".syncignore late their.log", ".syncignore late our.log"]);
}

#[test]
fn an_edit_that_keeps_size_and_time_is_seen_if_the_file_is_fresh_or_under_verify() {
    let mut p = Pair::new(true);
    let files = foreign_server(&mut p, &[("old", "one")]);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    files.lock().unwrap().insert("fresh".into(), ("one".into(), now + 2));
    p.sync(&[]).gives(0);
    files.lock().unwrap().values_mut().for_each(|(data, _)| *data = "two".into());
    p.sync(&[]).gives(0);
    assert_eq!([p.a.read("fresh"), p.a.read("old")], ["two", "one"]);
    p.sync(&["--verify"]).gives(0);
    assert_eq!(p.a.read("old"), "two");
}
