//! Guards, permissions, and filesystems that are missing, full or limited.

use crate::harness::*;
use std::os::unix::fs::{FileExt, MetadataExt};

#[test]
fn a_missing_or_replaced_root_is_refused_until_it_is_back_or_merged() {
    both_ways(|p| {
        p.seed(&["f"]);
        for root in ["a", "b"] {
            p.top.rename(root, "unplugged");
            p.sync(&[]).gives(3).says("is missing").says("Nothing was changed");
            p.top.folder(root);
            p.sync(&[]).gives(3).says("holds none of the 1 file");
            p.top.rename("unplugged", root);
            p.converge(&[]).says("nothing changed");
        }
        p.top.remove("b");
        p.converge(&["--merge"]);
        assert_eq!(p.b.read("f"), "old");
    });
}

#[test]
fn a_root_or_a_machine_restored_from_a_backup_rolls_nothing_back() {
    for restored in [&["b"][..], &["b", "home"], &["home"]] {
        both_ways(|p| {
            p.seed(&["f", "bystander"]);
            restored.iter().for_each(|name| {
                assert!(tool(&[&"cp", &"-a", &p.top.at(name), &p.top.at(format!("{name}.backup"))]))
            });
            for name in ["later", "latest"] {
                p.a.write(name, name);
                p.a.write("f", name);
                p.converge(&[]);
            }
            p.server = None;
            for name in restored {
                p.top.remove(name);
                p.top.rename(&format!("{name}.backup"), name);
            }
            p.sync(&[]);
            assert_eq!([p.a.read("f"), p.a.read("later"), p.b.read("later")], ["latest", "later", "later"]);
        });
    }
}

#[test]
fn mass_deletion_needs_consent_but_a_rename_does_not() {
    both_ways(|p| {
        (0..60).for_each(|number| p.a.write(format!("d/{number}"), number.to_string()));
        p.converge(&[]);
        p.a.rename("d", "e");
        p.converge(&[]);
        p.a.remove("e");
        p.sync(&["-d"]).gives(3).says("delete-remote");
        p.sync(&[]).gives(3).says("60 of the 60 files").says("--allow-mass-delete");
        assert_eq!(p.b.snapshot().len(), 61);
        p.converge(&["--allow-mass-delete"]);
        assert_eq!(p.b.names(), "");
    });
}

#[test]
fn damaged_state_is_a_first_sync_and_newer_state_is_left_alone() {
    both_ways(|p| {
        p.seed(&["f", "g"]);
        let stored: Vec<_> =
            p.home.entries().into_iter().filter(|(_, stat)| stat.is_file()).map(|(path, _)| path).collect();
        let base = stored.iter().find(|path| path.ends_with("base")).unwrap();
        p.a.remove("g");
        p.home.write(base, p.home.read(base).replace("\"version\":2", "\"version\":3"));
        let before = p.home.read(base);
        p.sync(&[]).gives(3).says("from a newer tlvsync");
        assert_eq!(p.home.read(base), before);
        p.home.write(base, before.replace("\"version\":3", "\"version\":2").replace("\"g\"", "\"h\""));
        p.converge(&["-q"]).says("warning: first sync (the saved state is damaged)");
        assert_eq!(p.a.names(), "f g");
    });
}

#[test]
fn the_state_is_private_and_never_travels_even_from_inside_a_root() {
    both_ways(|p| {
        p.home = p.a.clone();
        p.a.write("f", "x");
        (0..2).for_each(|_| _ = p.sync(&[]).gives(0));
        assert_eq!(p.b.names(), ".local .local/state f");
        assert!(Tree(p.a.at(".local")).entries().values().all(|stat| stat.mode() & 0o077 == 0));
    });
}

#[test]
fn what_cannot_be_read_is_not_deleted_and_special_files_block_nothing() {
    for mode in [0, 0o444] {
        both_ways(|p| {
            p.drop_root();
            p.seed(&["d/f"]);
            p.b.chmod("d", mode);
            p.b.write("new", "x");
            assert!(tool(&[&"mkfifo", &p.b.at("pipe")]));
            p.sync(&[]).gives(2).says("Permission denied");
            assert_eq!(p.a.names(), "d d/f new");
            p.b.chmod("d", 0o755);
            p.sync(&[]).gives(0).says("skipped pipe");
        });
    }
}

#[test]
fn read_only_folders_fill_and_empty() {
    both_ways(|p| {
        p.drop_root();
        ["d/f", "d/g", "d/e/h"].iter().for_each(|name| p.a.write(name, name));
        ["d/e", "d"].iter().for_each(|name| p.a.chmod(name, 0o555));
        p.converge(&[]);
        ["d/e", "d"].iter().for_each(|name| p.a.chmod(name, 0o755));
        p.a.write("d/f", "edited");
        p.a.rename("d/g", "d/renamed");
        p.a.remove("d/e");
        p.a.chmod("d", 0o555);
        p.converge(&[]);
        assert_eq!(p.b.stat("d").mode() & 0o777, 0o555);
    });
}

#[test]
fn holes_stay_holes_and_a_hard_link_keeps_the_old_content() {
    both_ways(|p| {
        p.seed(&["f"]);
        std::fs::hard_link(p.b.at("f"), p.top.at("other-name")).unwrap();
        p.a.write("f", "new");
        let image = std::fs::File::create(p.a.at("image")).unwrap();
        image.write_all_at(b"middle", 40 * MIB as u64).and_then(|()| image.set_len(80 * MIB as u64)).unwrap();
        p.converge(&[]);
        assert!(p.b.stat("image").blocks() <= p.a.stat("image").blocks() + 2048);
        assert_eq!(p.top.read("other-name"), "old");
    });
}

#[test]
fn a_disk_unmounted_inside_the_root_is_refused_until_it_is_back() {
    both_ways(|p| {
        let (disk, inside) = (p.top.folder("disk"), p.b.folder("inside"));
        if p.mount("tmpfs", "mode=755", "none", &disk.0) && p.mount("none", "bind", &disk.path(""), &inside.0)
        {
            p.seed(&["inside/f", "g"]);
            assert!(tool(&[&"umount", &inside]));
            p.sync(&[]).gives(3).says("inside is not the same folder as last time");
            p.b.remove("inside");
            p.sync(&[]).gives(3);
            assert!(p.mount("none", "bind", &disk.path(""), &p.b.folder("inside").0));
            p.a.write("inside/f", "new");
            p.converge(&[]);
            p.sync(&["--history"]).says("inside/f");
        }
    });
}

#[test]
fn on_a_full_disk_the_old_file_stays_history_gives_way_and_deletions_work() {
    both_ways(|p| {
        if p.mount("tmpfs", "size=8m,mode=755", "none", &p.b.0.clone()) {
            p.seed(&["small"]);
            for seed in 0..4 {
                p.a.write("f", noise(seed, 3 * MIB));
                p.converge(&[]);
            }
            let before = p.b.snapshot();
            p.a.write("f", noise(9, 9 * MIB));
            p.sync(&[]).gives(2).says("No space left");
            assert!(
                p.b.snapshot() == before
                    && p.b.entries().values().map(|stat| stat.len()).sum::<u64>() < 7 * MIB as u64
            );
            assert!(std::fs::write(p.b.at(".tlvsync/filler"), noise(0, 8 * MIB)).is_err());
            ["f", "small"].iter().for_each(|name| p.a.remove(name));
            p.converge(&[]);
        }
    });
}

#[test]
fn a_full_state_disk_keeps_the_old_state() {
    both_ways(|p| {
        if p.mount("tmpfs", "size=256k", "none", &p.home.0.clone()) {
            p.seed(&["gone", "later"]);
            assert!(std::fs::write(p.home.at("filler"), noise(0, MIB)).is_err());
            (0..100).for_each(|number| p.a.write(format!("new/{number}"), "x"));
            p.a.remove("gone");
            p.sync(&[]).gives(2).says("cannot save the state");
            p.home.remove("filler");
            p.a.remove("later");
            assert!(!p.converge(&[]).said.contains("first sync") && !p.a.has("later") && !p.a.has("gone"));
        }
    });
}

/// Formats an image and mounts it at `at`.
pub(crate) fn mount_image(p: &mut Pair, format: &str, kind: &str, name: &str, at: &Tree) -> bool {
    let image = p.top.path(name);
    let is_new = std::fs::File::create_new(&image).and_then(|file| file.set_len(128 * MIB as u64)).is_ok();
    if is_new && !tool(&[&format, &image]) {
        skip(&format!("there is no {format} here"));
        return false;
    }
    p.mount(kind, "loop", &image, &at.0)
}

#[test]
fn an_exfat_stick_works_and_none_of_its_losses_come_back() {
    both_ways(|p| {
        let stick = p.b.clone();
        if !mount_image(p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
            return;
        }
        p.a.write_dated("Notes/secret", "one", 1_500_000_001.25);
        p.a.chmod("Notes/secret", 0o600);
        p.a.write("Readme", "text");
        let before = p.a.snapshot();
        p.sync(&[]).gives(0);
        assert!(tool(&[&"umount", &stick]) && mount_image(p, "", "exfat-fuse", "stick", &stick));
        p.sync(&[]).gives(0).says("nothing changed");
        assert_eq!(p.a.snapshot(), before);

        p.b.write("Notes/secret", "two");
        p.a.rename("Readme", "README");
        p.sync(&[]).gives(0);
        assert_eq!(
            (p.a.read("Notes/secret"), p.a.stat("Notes/secret").mode() & 0o777),
            ("two".into(), 0o600)
        );
        assert_eq!(p.b.names(), "Notes Notes/secret README");

        ["readme", "notes/other", "what?"].iter().for_each(|name| p.a.write(name, "unstorable"));
        p.a.link("link", "README");
        let before = p.a.snapshot();
        for _ in 0..2 {
            p.sync(&[])
                .gives(2)
                .says("readme on the remote side")
                .says("only in case")
                .says("cannot store the name")
                .says("symbolic links");
        }
        assert!(
            p.a.snapshot() == before
                && p.b.names() == "Notes Notes/secret README"
                && p.b.read("README") == "text"
        );
    });
}

#[test]
fn a_second_stick_at_the_same_place_is_not_taken_for_edits() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "first", &stick) {
        p.a.write("f", "current");
        p.sync(&[]).gives(0);
        assert!(
            tool(&[&"umount", &stick]) && mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "second", &stick)
        );
        p.b.write("f", "from last year");
        p.sync(&[]).gives(1).says("first sync");
        assert_eq!(p.a.read("f"), "current");
    }
}

#[test]
fn corruption_is_reported_not_spread_and_can_be_repaired() {
    both_ways(|p| {
        let disk = p.b.clone();
        if mount_image(p, "mkfs.exfat", "exfat-fuse", "disk", &disk) {
            // Here a stamp has no change time, so a rewrite with the old time looks like decay.
            p.a.write_dated("f", "good", 1_500_000_000.0);
            p.sync(&[]).gives(0);
            p.b.write_dated("f", "gXod", 1_500_000_000.0);
            p.sync(&[]).gives(0);
            assert_eq!(p.sync(&["--verify", "--json"]).gives(2).ops(), "corrupt f");
            assert_eq!(p.a.read("f"), "good");
            p.sync(&["--repair"]).gives(0);
            assert_eq!(p.b.read("f"), "good");
            p.sync(&["--undo"]).gives(0).says("nothing changed");
            p.sync(&["--verify"]).gives(0).says("nothing changed");
        }
    });
}

#[test]
fn corruption_stays_known_until_the_file_is_touched_and_its_good_copy_stays() {
    both_ways(|p| {
        let disk = p.b.clone();
        if mount_image(p, "mkfs.exfat", "exfat-fuse", "disk", &disk) {
            p.a.write_dated("d/f", "good", 1_500_000_000.0);
            p.sync(&[]).gives(0);
            p.b.write_dated("d/f", "gXod", 1_500_000_000.0);
            let home = std::mem::replace(&mut p.a, p.top.folder("third"));
            p.sync(&[]).gives(2).says("it is corrupt");
            p.a = home;
            p.sync(&["--max-size", "1"]).gives(0);
            assert_eq!(p.sync(&["--json"]).gives(2).ops(), "corrupt d/f");
            p.b.rename("d", "e");
            p.sync(&[]).gives(2).says("touch it").says("good copy of e/f");
            assert!(!p.a.has("e/f") && p.a.read("d/f") == "good");
            p.b.write_dated("e/f", "gXod", 1_600_000_000.0);
            p.sync(&[]).gives(0);
            assert_eq!([p.a.names(), p.a.read("e/f")], ["e e/f", "gXod"]);
        }
    });
}

#[test]
fn what_comes_back_from_the_history_of_a_stick_has_its_modes_and_times() {
    both_ways(|p| {
        let stick = p.b.clone();
        if mount_image(p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
            for (name, mode) in [("private/key", 0o600), ("script", 0o755)] {
                p.a.write_dated(name, "one", 1_500_000_001.25);
                p.a.chmod(name, mode);
            }
            p.a.chmod("private", 0o700);
            let before = p.a.snapshot();
            p.sync(&[]).gives(0);
            p.a.remove("private");
            p.a.write("script", "second");
            for flags in [&[][..], &["--undo"], &[]] {
                p.sync(flags).gives(0);
            }
            assert_eq!(p.a.snapshot(), before);
        }
    });
}

#[test]
fn a_listing_on_btrfs_has_what_came_after_its_folder_was_opened() {
    use replica::disk::Disk;
    let mut p = Pair::new(false);
    let disk = p.top.folder("disk");
    if mount_image(&mut p, "mkfs.btrfs", "btrfs", "image", &disk) {
        let tree = disk.folder("a");
        let folder = replica::Linux.open(&tree.0).unwrap();
        tree.write("late", "x");
        assert_eq!(folder.names().unwrap(), [state::Name::from(&b"late"[..])]);
    }
}
