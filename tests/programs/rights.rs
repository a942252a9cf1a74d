//! A sync opens no file to anyone new.

use crate::disks::mount_image;
use crate::harness::*;
use rustix::fs::{XattrFlags, getxattr, setxattr};
use std::os::unix::fs::MetadataExt;

fn mode(tree: &Tree, name: &str) -> u32 {
    tree.stat(name).mode() & 0o7777
}

fn attribute(tree: &Tree, name: &str, key: &str) -> Option<Vec<u8>> {
    let mut value = [0; 256];
    getxattr(tree.at(name), key, &mut value[..]).ok().map(|length| value[..length].into())
}

/// Gives `nobody` these rights to the file, or says that the test is skipped.
fn share(tree: &Tree, name: &str, rights: &str) -> bool {
    let is_shared = tool(&[&"setfacl", &"-m", &format!("u:{NOBODY}:{rights}"), &tree.at(name)]);
    if !is_shared {
        skip("there are no access lists here");
    }
    is_shared
}

#[test]
fn a_replaced_file_keeps_its_owner_access_list_and_attributes() {
    both_ways(|p| {
        p.a.write("f", "old");
        p.a.chmod("f", 0o600);
        p.converge(&[]);
        if !share(&p.b, "f", "rw") {
            return;
        }
        let _ = setxattr(p.b.at("f"), "user.tag", b"red", XattrFlags::empty());
        let _ = std::os::unix::fs::chown(p.b.at("f"), Some(1234), Some(5678));
        let rights = |tree: &Tree| {
            let attributes = ["system.posix_acl_access", "user.tag"].map(|key| attribute(tree, "f", key));
            (tree.stat("f").uid(), tree.stat("f").gid(), attributes)
        };
        let before = rights(&p.b);
        p.a.write("f", "newer");
        p.sync(&[]).gives(0);
        assert_eq!((p.b.read("f"), rights(&p.b), mode(&p.a, "f")), ("newer".into(), before, 0o600));
    });
}

#[test]
fn the_mask_of_an_access_list_never_arrives_as_the_rights_of_the_group() {
    // In the last two the mask comes to look just like the group's old bits.
    for synced_as in [None, Some(0o644), Some(0o640)] {
        let mut p = Pair::new(false);
        p.a.write_dated("f", "secret", 1_500_000_000.0);
        if let Some(mode) = synced_as {
            p.a.chmod("f", mode);
            p.converge(&[]);
        }
        p.a.chmod("f", 0o600);
        if !share(&p.a, "f", "r") {
            return;
        }
        p.sync(&[]).gives(0);
        assert_eq!([mode(&p.a, "f"), mode(&p.b, "f")], [0o640, 0o600]);
        p.sync(&[]).gives(0).says("nothing changed");
    }
}

#[test]
fn a_version_without_a_mode_leaves_a_private_file_private() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
        p.a.write("f", "secret");
        p.a.chmod("f", 0o600);
        p.b.write("f", "another secret");
        p.sync(&["--conflict", "remote"]).gives(0);
        p.sync(&[]).gives(0);
        assert_eq!((p.a.read("f"), mode(&p.a, "f")), ("another secret".into(), 0o600));
    }
}

#[test]
fn a_sticky_folder_stays_sticky_and_a_new_root_is_as_private_as_its_partner() {
    both_ways(|p| {
        p.a.folder("drop").chmod("", 0o1777);
        p.a.chmod("", 0o700);
        if !p.tcp {
            p.top.remove("b");
        }
        p.converge(&[]);
        assert_eq!(mode(&p.b, "drop"), 0o1777);
        assert!(p.tcp || mode(&p.b, "") == 0o700);
    });
}
