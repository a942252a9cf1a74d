//! What a filesystem loses, or makes for itself, stays there.

use crate::disks::mount_image;
use crate::harness::*;

#[test]
fn times_that_a_stick_clamps_or_shifts_do_not_travel_home() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if !mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
        return;
    }
    p.a.write_dated("ancient", "x", 1.0);
    p.a.write_dated("summer", "y", 1_500_000_000.0);
    let before = p.a.snapshot();
    p.sync(&[]).gives(0);
    p.b.write_dated("summer", "y", 1_500_003_600.0);
    assert!(tool(&[&"umount", &stick]) && mount_image(&mut p, "", "exfat-fuse", "stick", &stick));
    p.b.rename("ancient", "renamed");
    p.sync(&[]).gives(0);
    p.a.rename("renamed", "ancient");
    assert_eq!(p.a.snapshot(), before);
}

#[test]
fn a_colleagues_file_whose_time_cannot_be_set_fails_no_run() {
    if !is_root() {
        return skip("only root can give a file to someone else");
    }
    let mut p = Pair::new(false);
    p.drop_root();
    p.a.write_dated("f", "same", 1_600_000_000.0);
    p.b.write_dated("f", "same", 1_500_000_000.0);
    std::os::unix::fs::chown(p.b.at("f"), Some(1234), None).unwrap();
    let before = p.a.snapshot();
    p.sync(&[]).gives(0);
    p.sync(&[]).gives(0).says("nothing changed");
    assert_eq!(p.a.snapshot(), before);
}

#[test]
fn the_ghosts_of_open_files_stay_but_names_that_only_resemble_them_travel() {
    let mut p = Pair::new(false);
    for name in [".fuse_hidden0000000200000001", ".nfs00000000000a1b2c00000001", ".nfsrc", "d/lost+found/f"] {
        p.a.write(name, "x");
    }
    p.sync(&[]).gives(0);
    assert_eq!(p.b.names(), ".nfsrc d d/lost+found d/lost+found/f");
}

#[test]
fn a_folder_that_holds_a_copied_private_folder_can_be_deleted() {
    both_ways(|p| {
        p.seed(&["from a stick/f", "other"]);
        p.b.write("from a stick/.tlvsync/history/x", "x");
        p.a.remove("from a stick");
        p.converge(&[]);
        assert_eq!(p.b.names(), "other");
    });
}
