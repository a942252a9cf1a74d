//! Each kind of bad input gets one clear message, and the server outlives any client.

use crate::harness::*;
use crate::version1::Wire;
use protocol::Message;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

#[test]
fn bad_arguments_name_their_cause() {
    let p = Pair::new(false);
    p.top.write("file", "x");
    let cases: [(&[&str], &str); 11] = [
        (&["a", "127.0.0.1"], "looks like a server"),
        (&["a", "file"], "is not a folder"),
        (&["file", "b"], "is not a folder"),
        (&["a", "no/such/place"], "nor the folder above it exists"),
        (&["a", "a/inner"], "lies inside the other"),
        (&["a", "./a"], "the same folder"),
        (&["a"], "give two roots"),
        (&["a", "localhost", "99999"], "is not a port"),
        (&["a", "no such host", "4210"], "unknown host"),
        (&["--conflict", "mine", "a", "b"], "invalid value 'mine'"),
        (&["--mirror", "a", "b"], "needs --direction"),
    ];
    for (words, cause) in cases {
        p.run(CLIENT, words).gives(3).says(cause);
    }
    p.run(SERVER, &["--bind", "127.0.0.1", "file", "0"]).gives(3).says("is not a folder");
    p.run(SERVER, &["--invite", "laptop", "a", "4210"]).gives(3).says("but no port");
    p.run(CLIENT, &["--at", "2h", "a", "b"]).gives(3).says("need `--restore PATH`");
    p.run(CLIENT, &["--pair", &format!("tlvsync1-{:096}", 0), "a", "desk:4210"])
        .gives(3)
        .says("as two words");
    assert_eq!([p.a.names(), p.b.names(), p.top.read("file")], ["", "", "x"]);
}

#[test]
fn a_bad_argument_cannot_steer_the_terminal() {
    let p = Pair::new(false);
    let name = "\x1b]0;title\x07\u{61c}\nforged";
    for (program, word) in [(CLIENT, "--"), (CLIENT, "--conflict="), (CLIENT, "--timeout="), (SERVER, "--")] {
        let said = p.run(program, &[&format!("{word}{name}"), "a", "b"]).gives(3).says("\\nforged").said;
        assert!(!said.contains(['\x1b', '\x07', '\u{61c}']) && !said.contains("\nforged"), "{said:?}");
    }
}

#[test]
fn a_port_in_use_and_a_refused_connection_are_named() {
    let mut p = Pair::new(true);
    p.serve();
    let port = p.port.to_string();
    p.run(SERVER, &["--bind", "127.0.0.1", "a", &port]).gives(3).says("already in use");
    let failed =
        p.run(CLIENT, &["--json", "a", "127.0.0.2", &port]).gives(3).says("Is sync-server running there?");
    assert_eq!(failed.json().pop().unwrap()["status"], 3);
}

#[test]
fn nested_roots_are_refused_over_tcp_too() {
    let mut p = Pair::new(true);
    p.a.write("f", "x");
    p.b = p.a.folder("inner");
    p.sync(&[]).gives(3).says("lies inside the other");
    assert_eq!(p.b.names(), "");
}

fn frame(message: Message) -> Vec<u8> {
    let (mut value, mut bytes) = (Vec::new(), Vec::new());
    tlv::Frame { kind: message.encode(&mut value), value: &value }.write(&mut bytes);
    bytes
}

#[test]
fn a_server_that_misbehaves_costs_nothing() {
    let p = Pair::new(false);
    p.a.write("f", "precious");
    let greeted = |rest: &[u8]| [&tlv::GREETING[..], rest].concat();
    let welcome =
        frame(Message::Welcome { capabilities: protocol::capability::ALL.map(String::from).into() });
    let cases = [
        (b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "does not speak this protocol; it began with \"HTTP/1.1"),
        (vec![1, 0, 5, 2, 116], "speaks version 2"),
        (vec![], "has not answered"),
        (greeted(&[]), "has not answered"),
        (greeted(&[3, 0, 1]), "its length is under 3"),
        (greeted(&[3, 0, 12, 0, 255, 255, 255, 255, 255, 255, 255, 255]), "the limit is"),
        (greeted(&[&welcome[..], &frame(Message::Done { count: 7 })].concat()), "out of turn"),
        (greeted(&[&welcome[..], &[68, 0, 4, 200]].concat()), "it ends early"),
    ];
    for (bytes, cause) in cases {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        let client = p.spawn(p.command(CLIENT).args(["--timeout", "1", "a", "127.0.0.1", &port]));
        let mut socket = listener.accept().unwrap().0;
        socket.write_all(&bytes).unwrap();
        assert_eq!(client.finish().gives(3).says(cause).said.lines().count(), 1);
    }
    assert_eq!([p.a.names(), p.a.read("f")], ["f", "precious"]);
}

#[test]
fn the_server_outlives_any_client() {
    let mut p = Pair::new(true);
    p.seed(&["f"]);
    let mut probe = tlv::GREETING.to_vec();
    tlv::Message::FileRequest { name: protocol::PROBE.into() }.encode(&mut probe);
    probe.extend(frame(Message::Choose {
        capabilities: protocol::capability::ALL.map(String::from).into(),
        share: String::new(),
    }));
    for seed in 0..60 {
        let mut socket = TcpStream::connect(("127.0.0.1", p.port)).unwrap();
        let mut nonsense = Vec::new();
        tlv::Frame { kind: 9 + seed % 30, value: &noise(seed.into(), usize::from(seed) % 7 * 3) }
            .write(&mut nonsense);
        let start = [&[][..], &tlv::GREETING, &probe][usize::from(seed) % 3];
        let _ = socket.write_all(&[start, &nonsense, &noise(seed.into(), 100)].concat());
        let _ = (socket.shutdown(std::net::Shutdown::Write), socket.read_to_end(&mut Vec::new()));
    }
    p.converge(&[]).says("nothing changed");
}

#[test]
fn chunks_and_models_reach_only_what_the_scan_lists() {
    use protocol::Addition;
    use state::{File, Kind, Node, Origin, RelPath, Step};
    let mut p = Pair::new(true);
    p.b.write(".syncignore", "secret\n");
    ["open", "secret"].iter().for_each(|name| p.b.write(name, "12345678"));
    p.serve();
    let path = |name: &str| RelPath::parse(name.as_bytes()).unwrap();
    let added = |addition: Addition| {
        let (mut value, mut bytes) = (Vec::new(), Vec::new());
        tlv::Frame { kind: addition.encode(&mut value), value: &value }.write(&mut bytes);
        bytes
    };
    let cut = |name, scale, parts: &[(u64, u64)]| {
        added(Addition::Cut { cut: replica::Cut::new(path(name), scale, parts.into()) })
    };
    let copy = |model: &str| {
        let entry = Node::new(b"x", Kind::File(File { size: 8, ..File::default() }));
        let step = Step::Write {
            path: path(&format!("of {model}")),
            entry,
            origin: Origin::Peer(Default::default()),
            replace: false,
        };
        let pieces = [
            replica::Piece::Reuse { offset: 0, length: 8 },
            replica::Piece::End(state::Digest::of(b"12345678")),
        ];
        let [reuse, end] = pieces.map(|piece| frame(Message::Piece { piece }));
        [added(Addition::Model { path: path(model) }), frame(Message::Step { step }), reuse, end].concat()
    };
    let mut requests = tlv::GREETING.to_vec();
    tlv::Message::FileRequest { name: protocol::PROBE.into() }.encode(&mut requests);
    let capabilities = ["tree", state::Digest::ALGORITHM, "patch"].map(String::from).into();
    requests.extend(
        [
            frame(Message::Choose { capabilities, share: String::new() }),
            frame(Message::Begin { scope: Default::default(), retention: None, watch: false }),
            frame(Message::Scan { places: None }),
            cut("open", 11, &[(0, 8), (0, 8)]),
            cut("secret", 11, &[(0, 8)]),
            cut("open", 64, &[(0, 8)]),
            cut("open", 11, &[(4, u64::MAX)]),
            frame(Message::Change { run: "1".into() }),
            added(Addition::Hold { paths: vec![path("secret")] }),
            copy("secret"),
            copy("open"),
            frame(Message::Commit),
        ]
        .concat(),
    );
    let mut socket = TcpStream::connect(("127.0.0.1", p.port)).unwrap();
    socket.write_all(&requests).unwrap();
    let (mut outlines, mut is_done) = (Vec::new(), false);
    while outlines.len() < 4 || !is_done {
        let mut head = [0; 3];
        socket.read_exact(&mut head).unwrap();
        let mut value = vec![0; usize::from(u16::from_be_bytes([head[1], head[2]])) - 3];
        socket.read_exact(&mut value).unwrap();
        is_done |= matches!(Message::decode(head[0], &value), Ok(Some(Message::Done { .. })));
        if let Ok(Some(Addition::Outlined { outline })) = Addition::decode(head[0], &value) {
            outlines.push(outline.0.len());
        }
    }
    assert_eq!(outlines, [9, 0, 0, 0]);
    assert!(p.b.has("of open") && !p.b.has("of secret"));
}

#[test]
fn a_server_out_of_descriptors_rests_and_recovers() {
    let mut p = Pair::new(true);
    p.adopt_server(p.spawn(p.command("sh").args([
        "-c",
        "ulimit -n 40; exec \"$0\" --bind 127.0.0.1 b 0",
        SERVER,
    ])));
    let process = p.server.as_ref().unwrap().child.id();
    let crowd: Vec<_> = (0..60).map(|_| TcpStream::connect(("127.0.0.1", p.port)).unwrap()).collect();
    let proc = Tree(format!("/proc/{process}").into());
    wait_for("the descriptors to run out", || proc.has("fd/39"));
    wait_for("the server to sleep", || proc.read("stat").contains(") S "));
    drop(crowd);
    wait_for("the crowd to be gone", || !proc.has("fd/30"));
    assert!(Wire::client(p.port).listing().is_empty());
}
