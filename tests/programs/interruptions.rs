//! Signals, kills, other runs, and users who do not wait for a run to end.

use crate::harness::*;
use crate::relay::Relay;

#[test]
fn after_a_signal_or_a_kill_the_next_run_finishes_and_a_large_file_resumes() {
    for (upload, signal, server) in [
        (true, Signal::TERM, false),
        (false, Signal::INT, false),
        (true, Signal::KILL, true),
        (false, Signal::KILL, false),
    ] {
        let mut p = Pair::new(true);
        let relay = Relay::before(&mut p);
        p.seed(&["bystander"]);
        let (source, target) = if upload { (p.a.clone(), p.b.clone()) } else { (p.b.clone(), p.a.clone()) };
        source.write("a-small", "x");
        source.write("large", noise(1, 64 * MIB));
        let client = relay.hold_after(24 * MIB, || p.start(&[]));
        wait_for("the partial file", || p.home.entries().values().any(|stat| stat.len() > 20 * MIB as u64));
        if server { p.server.as_ref().unwrap() } else { &client }.signal(signal);
        relay.release();
        let stopped = client.finish();
        assert!(stopped.status != Some(0) && !target.has("large"));
        assert!(
            signal == Signal::KILL || target.names() == "a-small bystander",
            "a signal keeps the progress and leaves no litter"
        );
        p.server = None;
        assert!(relay.cost(|| p.converge(&[])) < 45 * MIB);
        assert!(p.home.entries().values().all(|stat| stat.len() < MIB as u64));
    }
}

#[test]
fn a_local_run_that_is_killed_leaves_no_child_no_torn_file_and_no_conflict() {
    let mut p = Pair::new(false);
    let names: Vec<_> = (0..200).map(|number| format!("d/{number}")).collect();
    p.seed(&names.iter().map(String::as_str).collect::<Vec<_>>());
    let new = |name: &String| name.repeat(9000);
    names.iter().zip([&p.a, &p.b].into_iter().cycle()).for_each(|(name, tree)| tree.write(name, new(name)));
    let client = p.start(&["--bwlimit", "2M"]);
    wait_for("a staged file", || p.b.names().contains(".tlvsync-"));
    let child = Tree(format!("/proc/{0}/task/{0}", client.child.id()).into()).read("children");
    drop(client);
    wait_for("the child to die", || {
        Tree("/proc".into()).read(format!("{}/cmdline", child.trim())).is_empty()
    });
    assert!(
        names.iter().all(|name| [p.a.read(name), p.b.read(name)]
            .iter()
            .all(|text| text == "old" || *text == new(name)))
    );
    p.converge(&[]);
    assert!(p.a.snapshot().len() == 201 && names.iter().all(|name| p.a.read(name) == new(name)));
}

#[test]
fn a_second_run_on_a_pair_says_who_holds_it() {
    both_ways(|p| {
        p.a.write("f", "x");
        let mut command = p.client(&["--confirm"]);
        let first = p.spawn(command.stdin(std::process::Stdio::piped()));
        first.wait_to_say("Go on?");
        p.sync(&[]).gives(3).says(&format!("process {}", first.child.id()));
        p.sync(&["-d"]).gives(0);
        drop(first);
        p.sync(&[]).gives(0);
    });
}

/// Syncs over TCP, and calls `meddle` after the scans, before anything is in place.
fn interrupted_by(p: &mut Pair, meddle: impl FnOnce(&mut Pair)) -> Ran {
    let relay = Relay::before(p);
    p.a.write("0-ballast", noise(1, 24 * MIB));
    p.b.write("0-ballast-too", noise(2, 24 * MIB));
    let client = relay.hold_after(MIB, || p.start(&[]));
    p.relay_port = None;
    meddle(p);
    relay.release();
    client.finish()
}

#[test]
fn what_the_user_saves_after_the_scan_survives_as_a_conflict() {
    let mut p = Pair::new(true);
    p.seed(&["down", "up"]);
    ["up", "created"].iter().for_each(|name| p.a.write(name, "planned"));
    p.b.write("down", "planned");
    let ran = interrupted_by(&mut p, |p| {
        ["up", "created"].iter().for_each(|name| p.b.write(name, "saved late"));
        p.a.write("down", "saved late");
    });
    ran.gives(1).says("3 conflicts");
    assert_eq!([p.b.read("up"), p.b.read("created"), p.a.read("down")], ["saved late"; 3]);
}

#[test]
fn a_source_that_changes_is_sent_again_and_a_new_link_is_not_followed() {
    let mut p = Pair::new(true);
    p.seed(&["d/f"]);
    p.a.write("d/f", "edited");
    p.top.write("outside/f", "old");
    let ran = interrupted_by(&mut p, |p| {
        p.a.write("0-ballast", noise(3, 24 * MIB));
        p.b.remove("d");
        p.b.link("d", "../outside");
    });
    ran.gives(1);
    assert!(p.a.read("0-ballast") == p.b.read("0-ballast") && Tree(p.top.at("outside")).names() == "f");
    assert_eq!([p.top.read("outside/f"), p.a.read("d/f")], ["old", "edited"]);
}

#[test]
fn two_clients_that_write_one_path_get_a_conflict() {
    let mut p = Pair::new(true);
    p.seed(&["f"]);
    let other = |p: &Pair| p.run(CLIENT, &["c", "127.0.0.1", &p.port.to_string()]).gives(0);
    other(&p);
    p.a.write("f", "from a");
    p.top.write("c/f", "from c");
    interrupted_by(&mut p, |p| drop(other(p))).gives(1).says("changed on both sides");
    assert_eq!([p.a.read("f"), p.b.read("f")], ["from a", "from c"]);
}
