//! New folders use BLAKE3, those of release 0.1 stay with SHA-1, and the two kinds can meet.

use crate::disks::mount_image;
use crate::harness::*;
use replica::{Linux, Options, Replica, Scope, Store, View};
use state::Algorithm;

/// Gives `tree` a state in SHA-1.
fn make_old(p: &Pair, tree: &Tree) {
    let home = Store { disk: std::rc::Rc::new(Linux), path: p.home.at(".local/state/tlvsync") };
    let mut view = View::new(&Replica::new(&home, &tree.0, Options::default()).unwrap());
    view.open(&Scope::default()).unwrap();
    let saved = turn::complete(async { view.scan(None).await.and(view.save(Some(("another", 1))).await) });
    saved.unwrap().unwrap();
}

fn is_in_an_index(p: &Pair, text: &str) -> bool {
    let mut indexes = p.home.entries().into_keys().filter(|path| path.to_string_lossy().contains("/index-"));
    indexes.any(|path| p.home.read(path).contains(text))
}

/// Whether some index has the fingerprint of `text`.
fn is_indexed(p: &Pair, algorithm: Algorithm, text: &str) -> bool {
    is_in_an_index(p, &algorithm.of(text.as_bytes()).to_string())
}

/// `a` and `b` are new and in sync, and the old folder `c` has been filled from `b`.
fn mixed(p: &mut Pair) -> Tree {
    p.sync(&[]).gives(0);
    let c = p.top.folder("c");
    make_old(p, &c);
    with_c(p, &[]).gives(0).says("its state from release 0.1");
    c
}

fn with_c(p: &Pair, flags: &[&str]) -> Ran {
    p.run(CLIENT, &[&["c", "b"], flags].concat())
}

#[test]
fn blake3_is_that_of_the_published_vectors() {
    let digests = [&b""[..], b"abc"].map(|bytes| Algorithm::Blake3.of(bytes).to_string());
    assert_eq!(
        digests,
        ["af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9", "6437b3ac38465133ffb63b75273a8db548c55846"]
    );
}

#[test]
fn new_folders_use_blake3_and_a_new_one_follows_an_old_one() {
    for old in [None, Some(0), Some(1)] {
        both_ways(|p| {
            old.iter().for_each(|&side| make_old(p, [&p.a, &p.b][side]));
            p.seed(&["f"]);
            let found = [Algorithm::Sha1, Algorithm::Blake3].map(|algorithm| is_indexed(p, algorithm, "old"));
            assert_eq!(found, [old.is_some(), old.is_none()]);
        });
    }
}

#[test]
fn only_an_index_in_sha_1_has_the_stamps_of_release_0_1() {
    use std::os::unix::fs::MetadataExt;
    let has_old_stamp = |p: &Pair, tree: &Tree| {
        let stat = tree.stat("f");
        let changed = (stat.ctime() * 1_000_000_000 + stat.ctime_nsec()) as u64;
        let numbers = [4, 1_500_000_000_500_000_000, changed, stat.ino(), u64::from(stat.mode() & 0o7777)];
        is_in_an_index(p, &format!("{:016x}", state::Stamp::of(&numbers).0))
    };
    for is_old in [false, true] {
        let mut p = Pair::new(false);
        if is_old {
            make_old(&p, &p.b);
        }
        p.a.write_dated("f", "text", 1_500_000_000.5);
        p.converge(&[]);
        assert_eq!([&p.a, &p.b].map(|tree| has_old_stamp(&p, tree)), [is_old; 2]);
    }
}

#[test]
fn changes_pass_through_a_folder_that_has_peers_of_both_kinds() {
    both_ways(|p| {
        ["edited", "renamed", "deleted", "touched"].iter().for_each(|name| p.a.write(name, name.repeat(100)));
        let c = mixed(p);
        c.write("edited", "EDITED".repeat(100));
        c.rename("renamed", "moved");
        p.a.remove("deleted");
        p.a.write_dated("touched", &"touched".repeat(100), 1e9);
        assert_eq!(with_c(p, &["--json"]).gives(0).ops(), "export edited, move-remote moved");
        let ops = p.converge(&["--json"]).ops();
        assert_eq!(ops, "delete-remote deleted, import edited, move-local moved, adjust-remote touched");
        assert_eq!(with_c(p, &["--json"]).gives(0).ops(), "delete-local deleted, adjust-local touched");
        assert_eq!(c.snapshot(), p.a.snapshot());
        with_c(p, &["--verify"]).gives(0).says("nothing changed");
        p.sync(&["--verify"]).gives(0).says("nothing changed");
    });
}

#[test]
fn a_restored_backup_is_refused_in_either_algorithm() {
    let mut p = Pair::new(false);
    let write =
        |p: &Pair, text, time| ["1", "2", "3"].iter().for_each(|name| p.b.write_dated(name, text, time));
    let c = mixed(&mut p);
    for (text, time) in [("one", 1e9), ("two", 1.1e9)] {
        write(&p, text, time);
        with_c(&p, &[]).gives(0);
    }
    write(&p, "one", 1e9);
    with_c(&p, &[]).gives(3).says("earlier versions");
    p.sync(&[]).gives(3).says("earlier versions");
    assert_eq!(c.read("1"), "two");
}

#[test]
fn decay_and_fine_times_that_one_algorithm_knows_of_hold_in_the_other() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if !mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
        return;
    }
    p.a.write_dated("sound", "x", 1_500_000_001.25);
    let c = mixed(&mut p);
    assert_eq!(c.snapshot(), p.a.snapshot());
    p.sync(&[]).gives(0).says("nothing changed");

    // Here a stamp has no change time, so a rewrite with the old time looks like decay.
    p.a.write_dated("from a", "good", 1_500_000_000.0);
    c.write_dated("from c", "good", 1_500_000_000.0);
    p.sync(&[]).gives(0);
    p.b.write_dated("from a", "gXod", 1_500_000_000.0);
    // A run that has never read the good content cannot tell a good copy, and so leaves the path alone.
    assert_eq!(with_c(&p, &["--json"]).gives(2).says("it is corrupt").ops(), "export from c, error from a");
    p.b.write_dated("from c", "gXod", 1_500_000_000.0);
    assert_eq!(p.sync(&["--json"]).gives(2).ops(), "corrupt from a, corrupt from c");
    assert!(!c.has("from a") && !p.a.has("from c"));

    // Only the other algorithm has seen the damage, and the good copy outlives a rename of it.
    p.a.write_dated("both", "sound", 1_400_000_000.0);
    p.sync(&[]).gives(2);
    with_c(&p, &[]).gives(2);
    p.b.write_dated("both", "sXund", 1_400_000_000.0);
    p.sync(&["--verify"]).gives(2);
    p.b.rename("both", "renamed");
    with_c(&p, &[]).gives(2);
    assert!(c.read("both") == "sound" && !c.has("renamed"));
}

#[test]
fn another_disk_with_equal_stamps_is_read_in_both_algorithms_whichever_run_meets_it() {
    for (is_c_first, flags) in
        [(false, &[][..]), (true, &[]), (false, &["--only", "m/seen"]), (true, &["--only", "m/seen"])]
    {
        let mut p = Pair::new(false);
        let disk = p.b.folder("m");
        let insert = |p: &mut Pair, name: &str| {
            let is_mounted = mount_image(p, "mkfs.exfat", "exfat-fuse", name, &disk);
            [("seen", "same"), ("f", name)]
                .iter()
                .for_each(|(file, text)| disk.write_dated(file, text, 1.5e9));
            is_mounted
        };
        if !insert(&mut p, "disk1") {
            return;
        }
        mixed(&mut p);
        assert!(tool(&[&"umount", &disk]) && insert(&mut p, "disk2"));
        _ = if is_c_first { with_c(&p, flags) } else { p.sync(flags) };
        with_c(&p, &[]).gives(1).says("m/f");
        p.sync(&[]).gives(1).says("m/f");
    }
}

#[test]
fn a_vault_keeps_the_algorithm_of_its_first_device() {
    for old in ["a", "c"] {
        let mut p = Pair::new(false);
        let c = p.top.folder("c");
        make_old(&p, &p.top.folder(old));
        p.seed(&["f"]);
        p.top.write("secret", "a long passphrase");
        let sync = |root| p.run(CLIENT, &["--vault", "--passphrase-file", "secret", root, "vault"]).gives(0);
        sync("a");
        sync("c");
        c.write("f", "new");
        sync("c");
        sync("a");
        assert_eq!(p.a.read("f"), "new");
        assert!(is_indexed(&p, if old == "a" { Algorithm::Sha1 } else { Algorithm::Blake3 }, "new"));
    }
}
