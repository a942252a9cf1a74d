//! Which replica a directory is: moves, copies, clones and restored backups.

use crate::disks::mount_image;
use crate::harness::*;
use crate::in_use::wait_to_open;

const FILES: [&str; 3] = ["one", "two", "d/three"];
const LONG_AGO: f64 = 1_500_000_001.5;

/// Copies the content of `from` into `to`, with all that `cp` can preserve if `with_mark`.
fn copy(from: &Tree, to: &Tree, with_mark: bool) {
    let kept = if with_mark { "--preserve=all" } else { "--preserve=mode,timestamps" };
    assert!(tool(&[&"cp", &"-R", &kept, &from.at("."), to]));
}

/// A synchronized start with [`FILES`], and a backup of `b` from which the pair has since moved on.
fn outgrown_backup(p: &mut Pair, with_mark: bool) -> Tree {
    FILES.iter().for_each(|name| p.a.write_dated(name, "old", LONG_AGO));
    p.sync(&[]).gives(0);
    let backup = p.top.folder("backup");
    copy(&p.b, &backup, with_mark);
    FILES.iter().for_each(|name| p.a.write(name, "newer"));
    p.sync(&[]).gives(0);
    backup
}

#[test]
fn a_moved_root_takes_its_state_and_history_along() {
    both_ways(|p| {
        p.seed(&["kept", "deleted", "edited"]);
        p.a.write("edited", "new");
        p.converge(&[]);
        p.server = None;
        p.top.rename("b", "elsewhere");
        p.b = p.top.folder("elsewhere");
        p.b.remove("deleted");
        p.converge(&[]);
        assert_eq!(p.a.names(), "edited kept");
        p.converge(&["--restore", "edited"]);
        assert_eq!(p.a.read("edited"), "old");
    });
}

#[test]
fn a_copy_beside_its_original_is_a_replica_of_its_own() {
    let mut p = Pair::new(false);
    p.seed(&["f", "g"]);
    let (original, twin) = (p.b.clone(), p.top.folder("twin"));
    copy(&original, &twin, true);
    twin.remove("f");
    p.b = twin;
    p.converge(&[]).says("first sync");
    p.b = original;
    p.b.remove("g");
    p.converge(&[]);
    assert_eq!(p.a.names(), "f");
}

#[test]
fn a_backup_that_was_made_during_a_sync_rolls_nothing_back() {
    let mut p = Pair::new(false);
    p.a.write_dated("f", "old", LONG_AGO);
    p.converge(&[]);
    p.a.write("f", "newer");
    p.converge(&[]);
    // The file was copied before that sync, and the root's attributes after it.
    let backup = p.top.folder("backup");
    copy(&p.b, &backup, true);
    backup.write_dated("f", "old", LONG_AGO);
    p.top.remove("b");
    p.top.rename("backup", "b");
    p.sync(&[]).gives(1).says("first sync");
    assert_eq!(p.a.read("f"), "newer");
}

#[test]
fn a_clone_of_a_disk_from_before_rolls_nothing_back_at_the_root_or_inside_it() {
    for inner in ["", "disk"] {
        let mut p = Pair::new(false);
        let (at, home) = (p.b.folder(inner), p.a.folder(inner));
        if !mount_image(&mut p, "mkfs.ext4", "ext4", "image", &at) {
            return;
        }
        home.write("f", "old");
        p.sync(&[]).gives(0);
        assert!(tool(&[&"umount", &at]) && tool(&[&"cp", &p.top.at("image"), &p.top.at("clone")]));
        assert!(mount_image(&mut p, "", "ext4", "image", &at));
        ["f", "later"].iter().for_each(|name| home.write(name, "newer"));
        p.sync(&[]).gives(0);
        assert!(tool(&[&"umount", &at]) && mount_image(&mut p, "", "ext4", "clone", &at));
        p.sync(&[]).gives(1).says("first sync");
        assert_eq!([home.read("f"), home.read("later"), at.read("later")], ["newer"; 3]);
        assert!(!home.has("lost+found"));
    }
}

#[test]
fn a_backup_copied_over_a_stick_shows_itself_by_its_mark() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
        let backup = outgrown_backup(&mut p, false);
        assert!(tool(&[&"cp", &"-R", &backup.at("."), &stick]));
        p.sync(&[]).gives(1).says("first sync");
        assert_eq!(p.a.read("one"), "newer");
    }
}

#[test]
fn a_root_that_cannot_be_marked_still_syncs() {
    both_ways(|p| {
        p.drop_root();
        ["d/f", "d/g"].iter().for_each(|name| p.a.write(name, "x"));
        p.a.chmod("", 0o555);
        p.sync(&["-d"]).gives(0);
        p.converge(&[]);
        p.a.remove("d/g");
        p.converge(&[]);
        assert_eq!(p.b.names(), "d d/f");
    });
}

#[test]
fn files_restored_in_place_are_refused_until_the_user_chooses() {
    for (consent, status, result) in [("--merge", 1, "newer"), ("--allow-mass-delete", 0, "old")] {
        both_ways(|p| {
            let backup = outgrown_backup(p, false);
            copy(&backup, &p.b, false);
            p.sync(&["-d"]).gives(3);
            p.sync(&[]).gives(3).says("3 files").says("gone back to earlier versions");
            assert_eq!(p.a.read("one"), "newer");
            p.sync(&[consent]).gives(status);
            assert_eq!(p.a.read("one"), result);
        });
    }
}

#[test]
fn a_restore_is_noticed_though_the_backup_rounded_the_times() {
    let mut p = Pair::new(false);
    outgrown_backup(&mut p, false);
    FILES.iter().for_each(|name| p.b.write_dated(name, "old", LONG_AGO.ceil()));
    p.sync(&[]).gives(3).says("gone back to earlier versions");
}

#[test]
fn a_watch_adds_up_a_restore_that_comes_file_by_file() {
    let mut p = Pair::new(false);
    let backup = outgrown_backup(&mut p, false);
    let watch = p.start(&["--watch"]);
    watch.wait_to_say("In sync");
    for name in FILES {
        std::fs::rename(backup.at(name), p.b.at(name)).unwrap();
        wait_for("the watch to decide", || p.a.read(name) == "old" || watch.said().contains("gone back"));
    }
    assert_eq!(p.a.read(FILES[2]), "newer");
}

#[test]
fn earlier_versions_that_are_moved_back_within_the_root_are_no_restore() {
    let mut p = Pair::new(false);
    let backup = outgrown_backup(&mut p, false);
    copy(&backup, &p.a.folder("attic"), false);
    p.converge(&[]);
    FILES.iter().for_each(|name| p.a.rename(&format!("attic/{name}"), name));
    p.converge(&[]);
}

#[test]
fn an_undo_passes_through_a_watch_on_another_pair_without_a_refusal() {
    let mut p = Pair::new(false);
    let third = p.top.folder("c");
    outgrown_backup(&mut p, false);
    let watch = p.spawn(p.command(CLIENT).arg("--watch").arg(&p.b).arg(&third));
    watch.wait_to_say("In sync");
    p.converge(&["--undo"]);
    wait_for("the undo to arrive", || third.snapshot() == p.b.snapshot());
    assert!(!watch.said().contains("gone back"));
}

#[test]
fn old_files_that_were_never_here_are_edits() {
    let mut p = Pair::new(false);
    p.seed(&FILES);
    FILES.iter().for_each(|name| p.b.write_dated(name, "from an archive", LONG_AGO));
    p.converge(&[]);
}

#[test]
fn our_own_restores_reach_another_machine_that_shares_the_folder() {
    let mut p = Pair::new(false);
    let mut other = Pair::new(false);
    other.b = p.b.clone();
    FILES.iter().for_each(|name| p.a.write_dated(name, "old", LONG_AGO));
    p.converge(&[]);
    other.converge(&[]);
    FILES.iter().for_each(|name| p.a.write(name, "newer"));
    p.converge(&[]);
    other.converge(&[]);
    FILES.iter().for_each(|name| _ = p.converge(&["--restore", name]));
    other.converge(&[]);
    assert_eq!(FILES.map(|name| other.a.read(name)), ["old"; 3]);
}

#[test]
fn a_run_that_is_stopped_in_its_scan_leaves_the_guards_what_they_know() {
    let mut p = Pair::new(false);
    let backup = outgrown_backup(&mut p, false);
    copy(&backup, &p.a, false);
    let huge = p.a.at("huge");
    std::fs::File::create(&huge).unwrap().set_len(1 << 40).unwrap();
    let run = p.start(&["--verify"]);
    wait_to_open(&run, &huge);
    run.signal(Signal::INT);
    run.finish();
    p.a.remove("huge");
    p.sync(&[]).gives(3).says("gone back to earlier versions");
}
