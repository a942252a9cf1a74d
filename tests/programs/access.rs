//! Pairing, TLS, rights and quotas.

use crate::harness::*;
use crate::relay::Relay;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;

fn invite(p: &Pair, name: &str, flags: &[&str]) -> String {
    p.run(SERVER, &[&["--invite", name], flags, &["b"]].concat()).gives(0).out.trim().into()
}

fn paired(flags: &[&str]) -> Pair {
    let mut p = Pair::new(true);
    p.b.write("d/f", "old");
    p.converge(&["--pair", &invite(&p, "laptop", flags)]).says("paired with");
    p
}

#[test]
fn a_relay_sees_no_name_and_no_content_and_keys_are_private() {
    let mut p = Pair::new(true);
    let relay = Relay::before(&mut p);
    p.a.write("telltale-name", "telltale content");
    let token = invite(&p, "laptop", &[]);
    p.converge(&["--pair", &token, "--no-compress"]);
    p.b.write("telltale-reply", [&b"telltale"[..], &noise(1, 3 * MIB)].concat());
    p.converge(&["--no-compress"]);
    assert!(!relay.take().concat().windows(8).any(|window| window == b"telltale"));
    let state = Tree(p.home.at(".local/state/tlvsync"));
    assert!(
        state
            .entries()
            .iter()
            .all(|(path, stat)| stat.mode() & 0o077 == 0 && !state.read(path).contains(&token[73..]))
    );
}

#[test]
fn a_token_works_once_only_in_time_and_only_for_its_server() {
    let mut p = Pair::new(true);
    let (used, expired) = (invite(&p, "first", &[]), invite(&p, "late", &["--expires", "1"]));
    p.sync(&["--pair", &used]).gives(0);
    p.sync(&["--pair", &used]).gives(3).says("was used already");
    wait_for("the invitation to lapse", || !p.run(SERVER, &["--clients", "b"]).out.contains("late"));
    p.sync(&["--pair", &expired]).gives(3).says("has expired");
    p.sync(&["--pair", &invite(&Pair::new(true), "elsewhere", &[])])
        .gives(3)
        .says("is not the server that made this token");
    p.sync(&["--pair", &used[..50]]).gives(3).says("cut short");
}

#[test]
fn a_changed_server_key_is_a_hard_error_even_with_insecure() {
    let mut p = paired(&[]);
    p.home.remove(".local/state/tlvsync/keys/server");
    p.a.write("secret", "x");
    [&[][..], &["--insecure"]]
        .iter()
        .for_each(|flags| _ = p.sync(flags).gives(3).says("has changed since pairing"));
    assert!(!p.b.has("secret"));
}

#[test]
fn a_read_only_client_gets_changes_and_makes_none() {
    let mut p = paired(&["--read-only"]);
    p.a.write("d/f", "vandalized");
    p.b.write("news", "x");
    p.sync(&[]).gives(2).says("read-only access");
    assert_eq!([p.b.read("d/f"), p.a.read("news")], ["old", "x"]);
}

#[test]
fn revoking_ends_a_live_connection() {
    let mut p = paired(&[]);
    let listed = p.run(SERVER, &["--clients", "--json", "b"]).json().remove(0);
    assert!(
        listed["name"] == "laptop" && listed["last_visit"].is_number() && listed["sent"].as_u64() > Some(100)
    );
    let watch = p.start(&["-w"]);
    watch.wait_to_say("In sync");
    p.run(SERVER, &["--revoke", "laptop", "b"]).gives(0);
    watch.wait_to_say("was revoked");
    p.a.write("late", "x");
    p.sync(&[]).gives(3).says("sync-server --invite");
    assert!(!p.b.has("late"));
    p.run(SERVER, &["--revoke", "laptop", "b"]).gives(3).says("no client called laptop");
}

#[test]
fn a_quota_counts_history_is_checked_first_and_can_be_got_under_again() {
    let mut p = Pair::new(true);
    p.server_flags = vec!["--quota=1M".into(), "--json".into()];
    let used = |p: &Pair| {
        [&p.b, &p.home]
            .iter()
            .flat_map(|tree| tree.entries())
            .filter(|(_, stat)| stat.len() > 100_000)
            .map(|(_, stat)| stat.len())
            .sum::<u64>()
    };
    for seed in 0..4 {
        p.a.write("f", noise(seed, 400_000));
        p.converge(&[]);
        assert!(used(&p) <= MIB as u64);
    }
    p.a.write("more", noise(9, 800_000));
    p.sync(&[]).gives(2).says("quota of 1.0 MiB");
    p.a.remove("f");
    p.sync(&[]);
    p.converge(&[]);
    let log = p.server.as_ref().unwrap().out();
    assert!(log.lines().count() == 8 && log.contains("\"paths\":[\"more\"]"), "{log}");
}

#[test]
fn each_named_folder_has_its_own_clients() {
    let mut p = Pair::new(true);
    p.top.write("team.toml", "[share.docs]\npath = 'b'\n[share.private]\npath = 'c'\nquota = '1G'\n");
    p.top.write("c/secret", "x");
    p.b.write("f", "x");
    p.adopt_server(p.spawn(p.command(SERVER).args(["--bind", "127.0.0.1", "--config", "team.toml", "0"])));
    p.sync(&[]).gives(3).says("pick one with --share: docs, private");
    let token = p.run(SERVER, &["--invite", "ann", "--config", "team.toml", "--share", "docs"]).gives(0).out;
    p.a.write("g", "y");
    p.converge(&["--pair", &token, "--share", "docs"]);
    p.sync(&["--share", "private"]).gives(3).says("no folder called private");
    assert!(!p.sync(&["--list"]).gives(0).says(&token[9..73]).says("docs").said.contains("private"));
    p.run(CLIENT, &["--list", "127.0.0.1", &p.port.to_string()]).gives(0).says("folder  docs");
    p.run(CLIENT, &["--list", "/", "127.0.0.1", &p.port.to_string()]).gives(0).says("1 B  g");
    p.server.as_ref().unwrap().wait_to_say("ann in docs: 1 written (1 B): g");
}

#[test]
fn list_and_get_look_without_syncing() {
    both_ways(|p| {
        ["d/e/f", "d/g", "other"].iter().for_each(|name| p.b.write(name, name));
        p.a.write("mine", "x");
        let listing = p.sync(&["--json", "--list", "d"]).gives(0);
        assert_eq!(listing.ops(), "entry d, entry d/e, entry d/e/f, entry d/g");
        p.sync(&["--get", listing.json()[2]["fingerprint"].as_str().unwrap()]).gives(0);
        assert_eq!(p.a.names(), "d d/e d/e/f mine");
        p.sync(&["--get", "d"]).gives(0).says("1 imported");
        p.a.write("other", "work!");
        p.sync(&["--get", "other"]).gives(2).says("left as it is");
        p.sync(&["--get", "absent"]).gives(3).says("the server has no absent");
        assert_eq!(
            [p.a.read("d/g"), p.a.read("other"), p.b.names()],
            ["d/g", "work!", "d d/e d/e/f d/g other"]
        );
    });
}

#[test]
fn another_local_user_is_refused_until_paired() {
    if !is_root() {
        return skip("only root can be another user");
    }
    let mut p = Pair::new(true);
    p.b.write("f", "x");
    p.serve();
    let theirs = p.top.folder("theirs");
    theirs.chmod("", 0o777);
    let sync = |flags: &[&str]| {
        let mut command = p.command(p.public(CLIENT).to_str().unwrap());
        p.spawn(command.uid(NOBODY).gid(NOBODY).env("HOME", &theirs).args(flags).args([
            "theirs/copy",
            "127.0.0.1",
            &p.port.to_string(),
        ]))
        .finish()
    };
    sync(&[]).gives(3).says("sync-server --invite NAME DIR").says("sync-client --pair TOKEN");
    assert!(!theirs.has("copy"));
    sync(&["--pair", &invite(&p, "neighbour", &[])]).gives(0);
    assert_eq!(theirs.read("copy/f"), "x");
}

/// Two network namespaces of this test's own, joined by a cable.
struct Hosts([String; 2]);

impl Hosts {
    const SERVER: &str = "10.77.0.2";

    fn new() -> Option<Self> {
        let hosts = Self([1, 2].map(|number| format!("tlvsync-{}-{number}", std::process::id())));
        let [client, server] = &hosts.0;
        let script = format!(
            "set -e; ip netns add {client}; ip netns add {server}
             ip -n {client} link add cable type veth peer name cable netns {server}
             ip -n {client} address add 10.77.0.1/24 dev cable; ip -n {client} link set cable up
             ip -n {server} address add {}/24 dev cable; ip -n {server} link set cable up",
            Self::SERVER
        );
        (is_root() && tool(&[&"sh", &"-c", &script])).then_some(hosts)
    }

    fn start(&self, p: &Pair, host: usize, words: &[&str]) -> Running {
        p.spawn(p.command("ip").args(["netns", "exec", &self.0[host], [CLIENT, SERVER][host]]).args(words))
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        self.0.iter().for_each(|host| _ = tool(&[&"ip", &"netns", &"delete", host]));
    }
}

#[test]
fn another_machine_needs_pairing_or_insecure_on_both_sides() {
    let Some(hosts) = Hosts::new() else { return skip("cannot make network namespaces here") };
    let mut p = Pair::new(true);
    p.a.write("f", "x");
    let sync = |p: &Pair, flags: &[&str]| {
        hosts.start(p, 0, &[flags, &["a", Hosts::SERVER, &p.port.to_string()]].concat()).finish()
    };
    p.adopt_server(hosts.start(&p, 1, &["--insecure", "c", "0"]));
    p.server.as_ref().unwrap().wait_to_say("warning");
    sync(&p, &[]).gives(3).says("sync-client --pair TOKEN a 10.77.0.2");
    sync(&p, &["--insecure"]).gives(0);
    assert!(p.top.has("c/f"));

    p.adopt_server(hosts.start(&p, 1, &["b", "0"]));
    sync(&p, &["--insecure"]).gives(3).says("not paired");
    assert!(!p.b.has("f"));
    sync(&p, &["--pair", &invite(&p, "laptop", &[])]).gives(0);
    // On another port the server is known by its key.
    p.adopt_server(hosts.start(&p, 1, &["b", "0"]));
    p.a.write("g", "y");
    sync(&p, &[]).gives(0);
    assert_eq!(p.b.names(), "f g");
}
