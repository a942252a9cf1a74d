//! `--watch`.

use crate::harness::*;
use crate::relay::Relay;

pub(crate) fn watch(p: &mut Pair, flags: &[&str]) -> Running {
    let watch = p.start(&[&["--watch"], flags].concat());
    watch.wait_to_say("In sync");
    watch
}

#[track_caller]
pub(crate) fn settles(p: &Pair) {
    wait_for("the trees to be the same", || p.a.snapshot() == p.b.snapshot());
}

fn watches(process: &Running) -> usize {
    let table = Tree(format!("/proc/{}/fdinfo", process.child.id()).into());
    table.entries().keys().map(|descriptor| table.read(descriptor).matches("inotify wd:").count()).sum()
}

#[test]
fn it_follows_both_sides_through_new_and_moved_folders_and_stops_cleanly() {
    both_ways(|p| {
        let watch = watch(p, &[]);
        p.b.write("a/b/c/d/f", "deep");
        settles(p);
        p.a.rename("a", "moved");
        p.a.write("moved/b/.swap", "saved");
        p.a.rename("moved/b/.swap", "moved/b/doc");
        settles(p);
        for tree in [&p.a, &p.b] {
            tree.write("moved/b/c/d/f", tree.path(""));
            tree.chmod("moved/b/doc", 0o600);
            settles(p);
        }
        assert_eq!([p.a.read("moved/b/c/d/f"), p.b.read("moved/b/doc")], [p.b.path(""), "saved".into()]);
        watch.signal(Signal::TERM);
        watch.finish().gives(0);
    });
}

#[test]
fn a_folder_that_goes_in_instalments_comes_back_whole_beside_the_watch() {
    let mut p = Pair::new(false);
    p.seed(&["d/1", "d/2", "d/3"]);
    let (before, _watch) = (p.a.snapshot(), watch(&mut p, &[]));
    for name in ["d/1", "d/2", "d"] {
        p.a.remove(name);
        wait_for("the deletion", || !p.b.has(name));
    }
    let ran = p.sync(&["--restore", "d", "--to", &p.top.path("out")]).gives(0);
    // On a machine too slow for the runs to count as one, the user is told of the rest.
    if ran.said.contains("earlier runs deleted or replaced") {
        return skip("the deletions were seconds apart");
    }
    assert_eq!(Tree(p.top.at("out")).snapshot().len(), before.len() - 1);
}

#[test]
fn an_edit_by_one_client_reaches_another() {
    let mut p = Pair::new(true);
    let _first = watch(&mut p, &[]);
    let first = std::mem::replace(&mut p.a, p.top.folder("c"));
    let _second = watch(&mut p, &[]);
    first.write("f", "hello");
    wait_for("the other client", || p.a.read("f") == "hello");
}

#[test]
fn an_overflowed_queue_becomes_a_whole_scan() {
    let mut p = Pair::new(false);
    let watch = watch(&mut p, &[]);
    let queue: usize = Tree("/proc/sys/fs/inotify".into()).read("max_queued_events").trim().parse().unwrap();
    watch.signal(Signal::STOP);
    (0..queue.min(100_000)).for_each(|number| p.a.write((number % 2).to_string(), "busy"));
    p.a.write("unheard/f", "x");
    watch.signal(Signal::CONT);
    settles(&p);
}

#[test]
fn past_the_watch_limit_it_warns_once_and_polls() {
    let p = Pair::new(false);
    let limit = "echo 3 > /proc/sys/user/max_inotify_watches";
    if !tool(&[&"unshare", &"-Ur", &"sh", &"-c", &limit]) {
        return skip("there are no user namespaces here");
    }
    (0..9).for_each(|number| _ = p.a.folder(&number.to_string()));
    let watch = p.spawn(p.command("unshare").args([
        "-Ur",
        "sh",
        "-c",
        &format!("{limit}; exec \"$0\" -w a b"),
        CLIENT,
    ]));
    watch.wait_to_say("In sync");
    p.a.write("8/f", "x");
    settles(&p);
    assert_eq!(watch.said().matches("fs.inotify.max_user_watches").count(), 1);
}

#[test]
fn ignored_trees_take_no_watches_and_new_rules_apply_at_once() {
    both_ways(|p| {
        (0..20).for_each(|number| _ = p.a.folder(&format!("build/{number}")));
        p.a.write(".syncignore", "build/");
        let running = watch(p, &[]);
        assert_eq!(watches(&running), 1);
        p.a.remove(".syncignore");
        wait_for("the folders to travel", || p.b.has("build/19"));
        p.b.write(".syncignore", "build/");
        wait_for("the watches to go", || watches(&running) == 1);
    });
}

#[test]
fn a_file_that_never_rests_delays_nothing_else() {
    both_ways(|p| {
        let _watch = watch(p, &[]);
        let mut log = std::fs::File::create(p.a.at("log")).unwrap();
        p.a.write("calm", "x");
        wait_for("both files", || {
            std::io::Write::write_all(&mut log, b"line\n").is_ok() && p.b.has("calm") && p.b.has("log")
        });
        settles(p);
    });
}

#[test]
fn it_reconnects_after_a_restart_and_after_silence() {
    let mut p = Pair::new(true);
    let relay = Relay::before(&mut p);
    let watch = watch(&mut p, &["--timeout", "4"]);
    relay.hold_after(0, || watch.wait_to_say("has not answered"));
    relay.release();
    watch.wait_to_say("running again");
    p.server = None;
    p.a.write("ours", "1");
    p.b.write("theirs", "2");
    p.serve();
    wait_for("both files", || p.a.has("theirs") && p.b.has("ours"));
}

#[test]
fn a_guard_pauses_says_so_once_and_goes_on() {
    both_ways(|p| {
        (0..60).for_each(|number| p.a.write(format!("d/{number}"), number.to_string()));
        let watch = watch(p, &[]);
        p.top.rename("a/d", "away");
        watch.wait_to_say("would delete 60");
        p.a.write("meanwhile", "x");
        p.top.rename("away", "a/d");
        watch.wait_to_say("running again");
        p.top.rename("b", "unplugged");
        watch.wait_to_say("is missing");
        p.a.write("later", "x");
        p.top.rename("unplugged", "b");
        settles(p);
        assert_eq!((watch.said().matches("paused").count(), p.a.snapshot().len()), (2, 63));
    });
}

#[test]
fn a_conflict_is_reported_once_and_its_name_is_never_a_command() {
    both_ways(|p| {
        let name = "$(touch pwned); 'x";
        p.a.write(name, "ours");
        p.b.write(name, "theirs");
        let watch = p.start(&["-w", "--json", "--on-conflict", "echo \"$TLVSYNC_PATH\" >> hook"]);
        wait_for("the hook", || p.top.has("hook"));
        for other in ["1", "2"] {
            p.a.write(other, "x");
            wait_for("another run", || p.b.has(other));
        }
        watch.signal(Signal::INT);
        assert_eq!(watch.finish().gives(0).ops().matches("conflict").count(), 1);
        assert!(p.top.read("hook") == format!("{name}\n") && !p.top.has("pwned"));
    });
}

#[test]
fn polling_can_be_forced() {
    both_ways(|p| {
        let running = watch(p, &["--poll", "0.1"]);
        p.b.write("f", "x");
        settles(p);
        assert_eq!(watches(&running), 0);
    });
}

#[test]
fn consent_to_deletions_does_not_outlive_a_disk() {
    both_ways(|p| {
        p.a.write("f", "precious");
        let watch = watch(p, &["--allow-mass-delete"]);
        p.top.folder("empty");
        p.top.rename("b", "unplugged");
        p.top.rename("empty", "b");
        p.a.write("g", "x");
        watch.wait_to_say("paused");
        p.sync(&["-d"]).gives(3);
        assert_eq!([p.a.read("f"), p.b.names()], ["precious", ""]);
    });
}

#[test]
fn bad_input_ends_a_lone_watch_at_once() {
    Pair::new(false).run(CLIENT, &["-w", "a", "a/inner"]).gives(3).says("lies inside the other");
}
