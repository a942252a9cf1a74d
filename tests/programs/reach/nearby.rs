//! On the local network.

use super::lab::Lab;
use crate::harness::*;

#[test]
fn a_server_is_found_at_each_new_address_and_port() {
    let Some(lab) = Lab::home() else { return };
    lab.p.a.write("f", "x");
    let server = lab.serve("desk", &["--announce", "b", "0"]);
    assert_eq!(lab.pair(), "lan");
    lab.client(&["--peer", "desk", "a"]).gives(0).says("In sync (via lan): nothing changed.");

    let watch = lab.start("laptop", CLIENT, &["--watch", "--timeout", "600", "--peer", "desk", "a"]);
    watch.wait_to_say("watching");
    lab.sh("desk", "ip address flush dev eth; ip address add 10.1.0.77/24 dev eth");
    lab.p.b.write("moved", "y");
    wait_for("the watch to follow", || lab.p.a.read("moved") == "y");
    lab.sh("laptop", "ip address flush dev eth; ip address add 10.1.0.88/24 dev eth");
    lab.p.a.write("moved too", "y");
    wait_for("the watch to notice its own move", || lab.p.b.read("moved too") == "y");
    drop(server);
    let _server = lab.serve("desk", &["--announce", "b", "0"]);
    lab.p.a.write("restarted", "z");
    wait_for("the watch to come back", || lab.p.b.read("restarted") == "z");
}

#[test]
fn link_local_ipv6_is_enough() {
    let Some(lab) = Lab::cabled() else { return };
    lab.p.b.write("f", "x");
    let _server = lab.serve("desk", &["--announce", "b", "0"]);
    assert_eq!(lab.pair(), "lan");
}

#[test]
fn zeroconf_shares_the_port_and_sees_no_name_of_ours() {
    let Some(lab) = Lab::home().filter(Lab::has_zeroconf) else { return };
    let browsers = ["laptop", "desk"].map(|machine| lab.python(machine, include_str!("browser.py"), &[]));
    browsers.iter().for_each(|browser| browser.wait_to_say("browsing"));
    lab.p.top.folder("diary");
    let seen = |word: &str| -> Vec<String> {
        browsers[0]
            .out()
            .split_inclusive('\n')
            .filter(|line| line.starts_with(word) && line.ends_with('\n'))
            .map(String::from)
            .collect()
    };
    for round in 1..=2 {
        let server = lab.serve("desk", &["--announce", "diary", "4210"]);
        wait_for("the announcement", || seen("added").len() == round);
        browsers[1].wait_to_say(seen("added")[round - 1].trim());
        server.signal(Signal::TERM);
        server.finish().gives(0);
        wait_for("the goodbye", || seen("removed").len() == round);
    }
    // Random digits are all that differs from what every server says, and none of them lasts.
    let is_random = |word: &&str| state::text::unhex::<8>(word).is_some();
    let (added, mut randoms) = (seen("added"), Vec::new());
    for line in &added {
        let words: Vec<_> =
            line.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(is_random).collect();
        let [name, host, tag] = words[..] else { panic!("{line}") };
        let expected = format!(
            "added {name}._tlvsync._tcp.local. {host}.local. 4210 10.1.0.3 {{b'v': b'1', b't0': b'{tag}'}}\n"
        );
        assert!(*line == expected && words.iter().all(|word| !randoms.contains(word)), "{added:?}");
        randoms = words;
    }
}

const IN_THE_LAB: &str = "TLVSYNC_TEST_IN_THE_LAB";

/// The test gives the announcer its turns and its time, in a second run inside the namespace.
#[test]
fn the_name_changes_every_quarter_of_an_hour_and_stays_recognizable() {
    if std::env::var_os(IN_THE_LAB).is_none() {
        return Lab::home().iter().for_each(|lab| lab.run_this_test("desk", IN_THE_LAB, "yes"));
    }
    let (reactor, clue) = (link::Reactor::new().unwrap(), [7; 16]);
    let announcer =
        nearby::Announcer::new(&reactor, vec!["10.1.0.3:4210".parse().unwrap()], vec![clue]).unwrap();
    let mut announcing = std::pin::pin!(announcer.run(|problem| panic!("{problem}")));
    // Each name is announced twice, so there is one packet for each of these times.
    let names = [0, 899, 900, 1799, 1800].map(|seconds| {
        let mut search = nearby::Search::new(&reactor).unwrap();
        while turn::take(announcing.as_mut(), std::time::Duration::from_secs(seconds)) == turn::Turn::Moved {}
        let neighbour = reactor.run(search.next()).unwrap();
        assert!(neighbour.fits(&clue));
        neighbour.name
    });
    assert_eq!(names.windows(2).map(|two| two[0] == two[1]).collect::<Vec<_>>(), [true, false, true, false]);
}

#[test]
fn a_repeated_announcement_with_a_loopback_address_gets_only_tls() {
    let Some(lab) = Lab::home().filter(Lab::has_zeroconf) else { return };
    let (poser, server) = (
        lab.python("laptop", include_str!("browser.py"), &["pose"]),
        lab.serve("desk", &["--announce", "b", "0"]),
    );
    poser.wait_to_say("added");
    assert_eq!(lab.pair(), "lan");
    server.signal(Signal::TERM);
    poser.wait_to_say("posing");
    wait_for("the client to hear it", || {
        lab.client(&["--insecure", "--peer", "desk", "a"]).gives(3).said.contains("127.0.0.1")
    });
    poser.wait_to_say("first byte 22\n");
    assert!(
        poser
            .out()
            .lines()
            .filter(|line| line.starts_with("first byte "))
            .all(|line| line == "first byte 22")
    );
}

#[test]
fn every_task_takes_a_peer() {
    let Some(lab) = Lab::home() else { return };
    let run = |words: &[&str]| lab.client(&[&["--peer", "desk"], words].concat());
    let _server = lab.serve("desk", &["--announce", "b", "0"]);
    lab.p.a.write("gone", "x");
    lab.p.a.write("kept", "y");
    lab.pair();
    lab.p.a.remove("gone");
    lab.sync(&[]);
    run(&["--history", "a"]).gives(0).says("gone");
    run(&["--restore", "gone", "a"]).gives(0).says("(via lan)");
    run(&["--list"]).gives(0).says("folder  b");
    run(&["--list", "/"]).gives(0).says("kept");
    run(&["--get", "kept", "c"]).gives(0);
    assert_eq!(lab.p.top.read("c/kept"), "y");
    run(&["--status"]).gives(0).says("peer desk");
    run(&["--status", "a"]).gives(0).says("peer desk");
    run(&["--forget", "a"]).gives(0).says("Forgot");
    run(&["--status"]).gives(3);
    run(&["--forget"]).gives(0);
    run(&["a"]).gives(3).says("not paired with a peer called desk");
}

#[test]
fn peers_lists_the_paired_the_revoked_and_strangers() {
    let Some(lab) = Lab::home() else { return };
    lab.p.top.folder("other");
    let _servers = ["b", "other"].map(|folder| lab.serve("desk", &["--announce", folder, "0"]));
    lab.client(&["--peers"]).gives(0).says("No server is paired");
    lab.pair();
    wait_for("both to be listed", || {
        let lines = lab.client(&["--peers", "--json"]).gives(0).json();
        assert!(lines[0]["name"] == "desk" && lines[0]["via"] == "lan" && lines.len() <= 2, "{lines:?}");
        lines.get(1).is_some_and(|line| line["op"] == "nearby")
    });
    // Both have one key, so the name could silently come to mean another folder.
    let token = lab.invite(&["other"]);
    lab.client(&["--pair", &token, "--peer", "desk", "c"]).gives(3).says("another name");
    lab.client(&["--pair", &token, "--peer", "second", "c"]).gives(0);
    lab.start("desk", SERVER, &["--revoke", "laptop", "b"]).finish().gives(0);
    lab.client(&["--peer", "desk", "a"]).gives(3).says("was revoked");
    lab.client(&["--peers"]).gives(0).says("desk    refused").says("second  via lan");
}

#[test]
fn tokens_of_both_forms_work_by_name_and_by_address() {
    let Some(lab) = Lab::home() else { return };
    let early = lab.invite(&["b"]);
    let server = lab.serve("desk", &["--announce", "b", "4210"]);
    let long = lab.invite(&["--read-only", "b"]);
    assert!(early.starts_with("tlvsync1-") && long.starts_with("tlvsync2-"));
    lab.client(&["--pair", &long, "a", "10.1.0.3", "4210"]).gives(0);
    drop(server);
    let server = lab.serve("desk", &["b", "4210"]);
    let short = lab.invite(&["b"]);
    assert!(short.parse::<protocol::Token>().is_ok());
    lab.client(&["--pair", &short, "--peer", "desk", "a"]).gives(3).says("the token does not say");
    drop(server);
    let _server = lab.serve("desk", &["--announce", "b", "4299"]);
    assert_eq!(lab.sync(&["--pair", &short]), "lan");
    let ran = lab.client(&["--json", "a", "10.1.0.3", "4299"]).gives(0);
    assert!(ran.json().last().unwrap().get("via").is_none());
}

#[test]
fn shares_vaults_and_their_copies_are_found_from_the_configuration() {
    let Some(lab) = Lab::home() else { return };
    let shares = ["b", "safe", "spare"]
        .map(|name| format!("[share.{name}]\npath = '{}'\n", lab.p.top.folder(name).path("")));
    lab.p
        .home
        .write("desk/.config/tlvsync/config.toml", format!("[server]\nannounce = true\n{}", shares.concat()));
    let profile = |name: &str| {
        format!("[profile.{name}]\nlocal = '{}'\npeer = 'desk'\nshare = '{name}'\n", lab.p.a.path(""))
    };
    let vault =
        "vault = true\npassphrase-command = 'echo a long passphrase'\ncopy-to = ['tlvsync://@desk/spare']\n";
    lab.p.home.write("laptop/.config/tlvsync/config.toml", profile("b") + &profile("safe") + vault);
    let tokens = ["b", "spare", "safe"].map(|share| lab.invite(&["--share", share]));
    assert!(tokens[0].starts_with("tlvsync2-"));
    let _server = lab.serve("desk", &["0"]);
    lab.p.a.write("f", "x");
    lab.client(&["--pair", &tokens[0], "--profile", "b"]).gives(0);
    lab.client(&["--pair", &tokens[1], "--peer", "desk", "--list"]).gives(0).says("spare");
    lab.client(&["--pair", &tokens[2], "--profile", "safe"]).gives(0).says("(via lan)");
    assert!(
        lab.p.b.read("f") == "x"
            && lab.p.top.has("safe/tlvsync-vault")
            && lab.p.top.has("spare/tlvsync-vault")
    );
    lab.client(&["--peer", "desk", "a"]).gives(3).says("--share");
    assert_eq!(lab.client(&["--status", "--json", "--peer", "desk"]).gives(0).json().len(), 2);
}
