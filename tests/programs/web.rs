//! The server of `--web`, asked as the page asks it. `tests/browser` has the page itself.

use crate::control::becomes;
use crate::harness::*;
use crate::watching::watch;
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;

struct Web {
    _server: Running,
    host: String,
    secret: String,
}

impl Web {
    fn start(p: &Pair) -> Self {
        let server = p.spawn(p.command(CLIENT).args(["--web", "0"]).current_dir("/"));
        wait_for("the address", || server.out().contains('\n'));
        let address = server.out();
        let (host, secret) = address.trim().strip_prefix("http://").unwrap().split_once("/#").unwrap();
        Self { _server: server, host: host.into(), secret: secret.into() }
    }

    fn exchange(&self, request: &str) -> String {
        let (mut socket, mut answer) = (TcpStream::connect(&self.host).unwrap(), String::new());
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    }

    fn request(&self, line: &str, body: &str) -> String {
        let Self { host, secret, .. } = self;
        format!(
            "{line} HTTP/1.1\r\nHost: {host}\r\nOrigin: http://{host}\r\nAuthorization: Bearer {secret}\r\n\
             Connection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    /// The first pair.
    fn pair(&self) -> Value {
        let answer = self.exchange(&self.request("GET /pairs", ""));
        serde_json::from_str::<Value>(answer.split_once("\r\n\r\n").unwrap().1).unwrap()["pairs"][0].clone()
    }

    /// Gives the last value of each kind.
    fn ask(&self, request: &Value) -> Value {
        let mut request = request.clone();
        request["pair"] = self.pair()["id"].clone();
        let answer = self.exchange(&self.request("POST /ask", &request.to_string()));
        let chunks: String =
            answer.split_once("\r\n\r\n").unwrap().1.split("\r\n").skip(1).step_by(2).collect();
        let fields =
            chunks.lines().flat_map(|line| serde_json::from_str::<serde_json::Map<_, _>>(line).unwrap());
        Value::Object(fields.collect())
    }

    /// Looks, lets `meanwhile` happen, and acts on what was seen.
    fn act(&self, request: &Value, meanwhile: impl FnOnce()) -> Value {
        let (mut request, shown) = (request.clone(), self.ask(request));
        assert!(shown["seen"].is_string(), "{shown}");
        request["seen"] = shown["seen"].clone();
        meanwhile();
        self.ask(&request)
    }
}

#[track_caller]
fn is_refused(answer: &Value, why: &str) {
    assert!(answer["error"].as_str().is_some_and(|error| error.contains(why)), "{answer}");
}

#[track_caller]
fn is_done(answer: &Value) {
    assert_eq!(answer["summary"]["status"], 0, "{answer}");
}

#[test]
fn only_the_owners_page_is_served_and_requests_are_bounded() {
    let p = Pair::new(false);
    let web = Web::start(&p);
    assert!(web.host.starts_with("127.0.0.1:") && web.secret != Web::start(&p).secret);
    let _idle: Vec<_> = (0..100).map(|_| TcpStream::connect(&web.host).unwrap()).collect();
    let (good, host) = (web.request("GET /pairs", ""), format!("Host: {}\r\n", web.host));
    let cases = [
        (good.clone(), 200),
        (good.replace(&web.secret, &web.secret[1..]), 401),
        (good.replace("Authorization: Bearer ", "Cookie: secret="), 401),
        (good.replace("Host: 127.0.0.1", "Host: localhost"), 403),
        (good.replace(&host, ""), 403),
        (good.replace(&host, &host.repeat(2)), 400),
        (good.replace("Origin: http:", "Origin: https:"), 403),
        (good.replace("Length: 0", "Length: 99999999999999999999"), 413),
        (good.replace("Length: 0", "Length: 9999").replace(&web.secret, "none"), 401),
        (good.replace("Content-Length: 0", "Transfer-Encoding: chunked"), 400),
        (good.replace("/pairs", &"/a".repeat(20_000)), 431),
        (good.replace("/pairs", "/../Cargo.toml"), 404),
        (web.request("GET /", "").replace(&web.secret, "none"), 200),
    ];
    for (request, status) in cases {
        let answer = web.exchange(&request);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{request:.300}\n{answer}");
        assert!(answer.contains("default-src 'none'") && !answer.contains("Set-Cookie"));
    }
    p.run(CLIENT, &["--web", web.host.rsplit(':').next().unwrap()]).gives(3).says("cannot listen");
    if !is_root() {
        return skip("only root can be another user");
    }
    // The refusal comes at once, so the request may meet a closed socket.
    let script = format!(
        "trap '' PIPE; exec 3<>/dev/tcp/{}; cat <&3 & printf %s \"$0\" >&3; wait",
        web.host.replace(':', "/")
    );
    let other = p.spawn(p.command("bash").args(["-c", &script, &good]).uid(NOBODY)).finish();
    assert!(other.out.starts_with("HTTP/1.1 403"), "{}", other.said);
}

#[test]
fn a_conflict_is_settled_only_as_it_was_seen_and_alone() {
    both_ways(|p| {
        for name in ["f", "g", "h"] {
            p.a.write_dated(name, "ours", 1e9);
            p.b.write_dated(name, "thes", 1e9);
        }
        p.sync(&[]).gives(1);
        p.a.write("unrelated", "x");
        let web = Web::start(p);
        let settle = |path: &str, keep: &str| json!({"do": "conflict", "path": path, "keep": keep});
        assert_eq!(web.ask(&settle("f", ""))["compared"]["versions"][1]["lines"], json!(["thes"]));
        // Neither the size nor the time gives these edits away.
        is_refused(&web.act(&settle("f", "local"), || p.b.write_dated("f", "anew", 1e9)), "has changed");
        is_refused(&web.act(&settle("f", "local"), || p.a.write_dated("f", "mine", 1e9)), "has changed");
        assert!(p.b.read("f") == "anew" && web.pair()["error"].is_null());
        is_done(&web.act(&settle("f", "local"), || ()));
        is_done(&web.act(&settle("g", "both"), || ()));
        assert_eq!([p.b.read("f"), p.b.read("h"), p.b.read("unrelated")], ["mine", "thes", ""]);
        assert_eq!([p.a.snapshot().len(), p.b.snapshot().len()], [5, 4]);
        let settled = web.ask(&json!({"do": "conflict", "path": "f", "whole": true}));
        assert!(settled["compared"].is_null() && settled["seen"].is_null(), "{settled}");
        wait_for("the status", || web.pair()["conflict_paths"] == json!(["h"]));
    });
}

#[test]
fn a_deletion_a_restore_and_an_undo_hold_only_for_what_was_seen() {
    both_ways(|p| {
        (0..60).for_each(|number| p.a.write(format!("d/{number}"), number.to_string()));
        p.seed(&["f", "g"]);
        p.a.remove("d");
        p.sync(&[]).gives(3);
        let (web, deletions) = (Web::start(p), json!({"do": "deletions"}));
        is_refused(&web.act(&deletions, || p.a.remove("g")), "has changed");
        assert!(p.b.has("g") && p.b.has("d/0"));
        is_refused(&web.act(&deletions, || p.a.write_dated("f", "from a backup", 1e9)), "has changed");
        p.a.write("f", "old");
        is_done(&web.act(&deletions, || ()));
        assert_eq!(p.b.names(), "f");

        p.a.write("f", "second");
        let undo = json!({"do": "undo"});
        is_refused(&web.act(&undo, || _ = p.converge(&[])), "another run");
        let run = web.ask(&json!({"do": "history", "path": "f"}))["history"]["runs"][0]["id"].clone();
        let restore = json!({"do": "restore", "path": "f", "run": run});
        assert_eq!(web.ask(&restore)["compared"]["versions"][1]["lines"], json!(["old"]));
        is_refused(&web.act(&restore, || p.b.write("f", "third")), "has changed");
        assert!(web.ask(&restore)["notice"].as_str().unwrap().contains("another version now"));
        p.converge(&[]);
        is_done(&web.act(&restore, || ()));
        assert_eq!(p.a.read("f") + &p.b.read("f"), "oldold");
        is_done(&web.act(&undo, || ()));
        assert_eq!(p.a.read("f") + &p.b.read("f"), "thirdthird");
    });
}

#[test]
fn the_page_syncs_with_the_pairs_own_flags_and_no_ones_consent() {
    let p = Pair::new(false);
    p.a.write("f", "old");
    let lasting = ["--direction", "push", "--ignore", "*.tmp", "--after", "echo >> ran"];
    let once = ["--mirror", "--conflict", "local", "--allow-mass-delete", "--no-history", "a", "b"];
    p.run(CLIENT, &[&lasting[..], &once].concat()).gives(0);
    p.run(CLIENT, &["--only", "f", "b", "a"]).gives(0);
    ["f", "new", "x.tmp"].iter().for_each(|name| p.a.write(name, "ours"));
    ["f", "theirs"].iter().for_each(|name| p.b.write(name, "theirs"));
    let (web, sync) = (Web::start(&p), json!({"do": "sync"}));
    assert_eq!(web.pair()["flags"], json!(["--ignore=*.tmp", "--direction=push", "--after=echo >> ran"]));
    assert_eq!(web.ask(&sync)["summary"]["conflicts"], 1);
    assert_eq!([p.a.names(), p.b.names(), p.top.read("ran")], ["f new x.tmp", "f new theirs", "\n\n"]);

    // So release 0.1 has left its records.
    let home =
        replica::Store { disk: std::rc::Rc::new(replica::Linux), path: p.home.at(".local/state/tlvsync") };
    let record = home.at("status").at(web.pair()["id"].as_str().unwrap());
    replica::Ledger::load(&record, "status").unwrap().set_note("flags", None).unwrap();
    is_refused(&web.ask(&sync), "does not know this pair's options");
}

#[test]
fn a_profile_that_now_names_other_folders_is_left_alone() {
    let p = Pair::new(false);
    let configure = |remote: &str| {
        p.top.write("own.toml", format!("[profile.p]\nlocal = 'a'\nremote = '{remote}'\nwatch = true"))
    };
    configure("b");
    p.run(CLIENT, &["--config", "own.toml", "--watch=false", "p"]).gives(0);
    p.a.write("f", "x");
    let (web, sync) = (Web::start(&p), json!({"do": "sync"}));
    is_done(&web.ask(&sync));
    configure("c");
    is_refused(&web.ask(&sync), "other folders");
    assert!(p.b.has("f") && !p.top.has("c"));
}

#[test]
fn a_card_names_the_profile_and_direction_that_a_click_would_use() {
    let p = Pair::new(false);
    let configure = |roots: &str| {
        let profile = |name, way| format!("[profile.{name}]\n{roots}\ndirection = '{way}'\nmirror = true\n");
        p.home.write(".config/tlvsync/config.toml", profile("fetch", "pull") + &profile("save", "push"));
    };
    configure("local = '~/../a'\nremote = '~/../b'");
    p.b.write("f", "x");
    let web = Web::start(&p);
    is_refused(&web.ask(&json!({"do": "sync"})), "does not know this pair's options");
    let shown = |profile: &str, course: &str| {
        p.run(CLIENT, &[profile]).gives(0);
        wait_for(profile, || web.pair()["profile"] == profile && web.pair()["course"] == course);
        json!({"do": "sync", "options": web.pair()["options"]})
    };
    let (fetch, save) = (shown("fetch", "mirror-pull"), shown("save", "mirror-push"));
    p.a.write("new", "x");
    is_refused(&web.ask(&fetch), "options have changed");
    configure("local = '~/../b'\nremote = '~/../a'");
    is_refused(&web.ask(&save), "options have changed");
    wait_for("the swapped roots", || web.pair()["local"].as_str().unwrap().ends_with("/b"));
    assert!(p.a.has("new"));
}

#[test]
fn a_profile_gets_back_no_say_that_the_watch_has_taken_and_a_choice_is_kept_in_the_history() {
    let p = Pair::new(false);
    let profile = "[profile.p]\nlocal = '~/../a'\nremote = '~/../b'\nconflict = 'local'\n\
        no-history = true\nhistory-days = 1";
    p.home.write(".config/tlvsync/config.toml", profile);
    p.a.write("f", "ours");
    p.b.write("f", "theirs");
    let running = p.spawn(p.command(CLIENT).args(["-w", "--conflict", "skip", "--history-days", "900", "p"]));
    running.wait_to_say("watching");
    p.run(CLIENT, &["--pause", "p"]).gives(0);
    let web = Web::start(&p);
    assert_eq!(web.pair()["flags"], json!(["--history-days=900"]));
    assert_eq!(web.ask(&json!({"do": "sync"}))["summary"]["conflicts"], 1);
    is_done(&web.act(&json!({"do": "conflict", "path": "f", "keep": "local"}), || ()));
    p.run(CLIENT, &["--restore", "f", "p"]).gives(0);
    assert_eq!(p.a.read("f"), "theirs");
}

#[test]
fn pages_that_left_while_a_watch_was_busy_hold_no_helper() {
    let mut p = Pair::new(false);
    let _watch = watch(&mut p, &["--before", "touch began; until test -e go; do sleep 0.05; done"]);
    p.a.write("f", "x");
    wait_for("--before", || p.top.has("began"));
    let web = Web::start(&p);
    let request = web.request("POST /ask", &json!({"do": "sync", "pair": web.pair()["id"]}).to_string());
    let is_taken = || {
        let (mut socket, mut start) = (TcpStream::connect(&web.host).unwrap(), [0; 12]);
        socket.write_all(request.as_bytes()).and_then(|()| socket.read_exact(&mut start)).unwrap();
        start.ends_with(b"200")
    };
    (0..20).for_each(|_| wait_for("a free helper", is_taken));
    p.top.write("go", "");
    p.converge(&["--wait"]);
}

#[test]
fn an_open_page_does_not_wake_an_idle_watch() {
    let mut p = Pair::new(false);
    let (running, web) = (watch(&mut p, &[]), Web::start(&p));
    becomes(&p, "idle");
    let switches = || {
        let status = Tree(format!("/proc/{}", running.child.id()).into()).read("status");
        status.lines().filter(|line| line.contains("ctxt_switches")).collect::<String>()
    };
    wait_for("the watch to sleep through four seconds of the page's questions", || {
        let (before, began) = (switches(), std::time::Instant::now());
        while switches() == before && began.elapsed().as_secs() < 4 {
            web.pair();
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        switches() == before && web.pair()["watch"]["state"] == "idle"
    });
}

#[test]
fn a_conflict_is_merged_or_edited_and_two_renames_are_settled() {
    let mut p = Pair::new(false);
    ["clean", "rough"].iter().for_each(|name| p.a.write(name, "1\n2\n3\n"));
    p.a.write("old", "renamed twice");
    p.converge(&["--merge-text", "*"]);
    for (side, name, [clean, rough]) in
        [(&p.a, "this", ["a\n2\n3\n", "a\n"]), (&p.b, "that", ["1\n2\nb\n", "b\n"])]
    {
        side.write("clean", clean);
        side.write("rough", rough);
        side.rename("old", name);
    }
    p.sync(&[]).gives(1);
    let web = Web::start(&p);
    let settle = |path: &str, keep: &str, text: &str| json!({"do": "conflict", "path": path, "keep": keep, "text": text});
    let [clean, rough, old] =
        ["clean", "rough", "old"].map(|path| web.ask(&settle(path, "", ""))["compared"].clone());
    assert_eq!([&clean["merges"], &rough["merges"], &old["merges"]], [true, false, false]);
    is_done(&web.act(&settle("clean", "merged", ""), || {}));
    is_refused(&web.act(&settle("rough", "edited", rough["draft"].as_str().unwrap()), || {}), "markers");
    is_refused(&web.act(&settle("rough", "edited", "ab\n"), || p.b.write("rough", "c\n")), "has changed");
    let long = "abc\n".repeat(50_000);
    is_done(&web.act(&settle("rough", "edited", &long), || {}));
    assert!(old["reason"].as_str().unwrap().contains("to that") && old["draft"].is_null());
    is_done(&web.act(&settle("old", "remote", ""), || {}));
    assert!([p.b.read("clean"), p.b.read("rough"), p.a.names()] == ["a\n2\nb\n", &long, "clean rough that"]);
    p.converge(&[]).says("nothing changed");
}
