//! Attributes, access lists, owners, and the times of folders and links.

mod later;
mod merging;
mod past;
mod privileges;
mod rights;
mod untouched;

use crate::harness::*;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

pub(crate) const ALL: &[&str] = &["--xattrs", "--acls", "--owners"];
pub(crate) const XATTRS: &[&str] = &["--xattrs"];
pub(crate) const WHEN: i64 = 1_500_000_000;

pub(crate) fn with<'a>(flags: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [flags, more].concat()
}

impl Tree {
    pub(crate) fn tag(&self, name: &str, key: &str, value: impl AsRef<[u8]>) {
        rustix::fs::setxattr(self.at(name), key, value.as_ref(), XattrFlags::empty()).unwrap();
    }

    pub(crate) fn untag(&self, name: &str, key: &str) {
        rustix::fs::removexattr(self.at(name), key).unwrap();
    }

    fn attributes(&self, name: &str) -> BTreeMap<String, Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        let length = rustix::fs::llistxattr(self.at(name), &mut buffer[..]).unwrap_or(0);
        let keys = String::from_utf8_lossy(&buffer[..length]).into_owned();
        let value = |key: &str| {
            let length = rustix::fs::lgetxattr(self.at(name), key, &mut buffer[..]).ok()?;
            Some((key.into(), buffer[..length].into()))
        };
        keys.split_terminator('\0').filter(|key| *key != "security.selinux").filter_map(value).collect()
    }

    /// The attributes `user.*`, as `a=1 b=2`.
    pub(crate) fn tags(&self, name: &str) -> String {
        let tag = |(key, value): (String, Vec<u8>)| {
            Some(format!("{}={}", key.strip_prefix("user.")?, String::from_utf8_lossy(&value)))
        };
        self.attributes(name).into_iter().filter_map(tag).collect::<Vec<_>>().join(" ")
    }

    pub(crate) fn acl(&self, name: &str, entries: &str) {
        assert!(tool(&[&"setfacl", &"-m", &entries, &self.at(name)]));
    }

    pub(crate) fn chown(&self, name: &str, owner: u32, group: u32) {
        std::os::unix::fs::lchown(self.at(name), Some(owner), Some(group)).unwrap();
    }

    pub(crate) fn date(&self, name: &str, seconds: i64) {
        let time = Timespec { tv_sec: seconds, tv_nsec: 0 };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, self.at(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }

    /// As `1234:4321 2755`.
    pub(crate) fn rights(&self, name: &str) -> String {
        let stat = self.stat(name);
        format!("{}:{} {:o}", stat.uid(), stat.gid(), stat.mode() & 0o7777)
    }

    /// All that the three flags carry, of every entry.
    pub(crate) fn metadata(&self) -> BTreeMap<String, String> {
        let describe =
            |name: String| (name.clone(), format!("{} {:?}", self.rights(&name), self.attributes(&name)));
        self.snapshot().into_keys().map(|path| describe(path.display().to_string())).collect()
    }

    /// One of everything.
    pub(crate) fn furnish(&self) {
        ["team/plan", "team/tool", "team/=odd/=", "team/fixed"]
            .iter()
            .for_each(|name| self.write(name, name));
        self.link("team/latest", "plan");
        self.tag("team/plan", "user.xdg.tags", b"red\0\xff");
        self.tag("team/=odd/=", "user.a", "1");
        self.tag("team/fixed", "user.a", "2");
        self.tag("team", "user.note", "");
        ["team/plan", "team/tool", "team/latest"].iter().for_each(|name| self.chown(name, 1234, 4321));
        [("team/tool", 0o6755), ("team/fixed", 0o444), ("team", 0o3775)]
            .iter()
            .for_each(|(name, mode)| self.chmod(name, *mode));
        self.acl("team", "u:77:rw,d:g:78:r");
        self.acl("team/plan", "u:77:rwx,g::rw,m::rx");
        ["team/latest", "team/=odd", "team"].iter().for_each(|name| self.date(name, WHEN));
    }
}

/// Whether scratch folders have attributes. If not, says that the test is skipped.
pub(crate) fn has_attributes() -> bool {
    let p = Pair::new(false);
    let has = rustix::fs::setxattr(&p.a.0, "user.a", b"", XattrFlags::empty()).is_ok();
    if !has {
        skip("there are no extended attributes here");
    }
    has
}

/// The same for owners and access lists too.
pub(crate) fn has_rights() -> bool {
    let p = Pair::new(false);
    let has = is_root()
        && tool(&[&"setfacl", &"-m", &"u:77:r", &p.a])
        && std::os::unix::fs::chown(&p.a.0, Some(1234), None).is_ok();
    if !has {
        skip("this takes root, and access lists");
    }
    has && has_attributes()
}

/// Like [`both_ways`], with a server that allows everything.
fn trusting(test: impl Fn(&mut Pair)) {
    both_ways(|p| {
        p.server_flags = ["--allow-owners", "--allow-acls", "--allow-xattrs"].map(String::from).into();
        test(p);
    });
}

impl Pair {
    /// Syncs, and checks that the metadata is the same and stays so.
    #[track_caller]
    fn agree(&mut self, flags: &[&str]) -> Ran {
        let ran = self.converge(flags);
        assert_eq!(self.a.metadata(), self.b.metadata(), "{}", ran.said);
        self.sync(flags).gives(0).says("nothing changed");
        ran
    }
}

#[test]
fn everything_arrives_in_both_directions() {
    if !has_rights() {
        return;
    }
    for is_pulled in [false, true] {
        trusting(|p| {
            let [from, to] = if is_pulled { [p.b.clone(), p.a.clone()] } else { [p.a.clone(), p.b.clone()] };
            // What is staged inherits this.
            to.acl("", "d:u:99:rwx");
            from.furnish();
            let before = from.metadata();
            p.agree(ALL);
            assert_eq!(to.metadata(), before);
            assert_eq!(["team", "team/latest", "team/=odd"].map(|name| to.stat(name).mtime()), [WHEN; 3]);

            from.write("team/tool", "a new version");
            from.chmod("team/tool", 0o6750);
            from.chown("team/latest", 5, 6);
            from.acl("team", "g::rx,u:79:rwx");
            assert!(
                tool(&[&"setfacl", &"-b", &from.at("team/plan")])
                    && tool(&[&"setfacl", &"-k", &from.at("team")])
            );
            let before = from.metadata();
            p.agree(ALL);
            assert_eq!(to.metadata(), before);
        });
    }
}

#[test]
fn new_folders_and_links_get_their_times_without_a_flag_and_those_are_never_compared() {
    both_ways(|p| {
        for (tree, top) in [(&p.a, "up"), (&p.b, "down")] {
            tree.write(format!("{top}/inner/f"), "x");
            tree.link(&format!("{top}/l"), "inner");
            ["l", "inner", ""].iter().for_each(|name| tree.date(&format!("{top}/{name}"), WHEN));
        }
        p.converge(&[]);
        for name in ["up", "up/l", "up/inner", "down", "down/l", "down/inner"] {
            assert_eq!([&p.a, &p.b].map(|tree| tree.stat(name).mtime()), [WHEN; 2], "{name}");
        }
        p.a.date("up", WHEN + 5);
        p.sync(&[]).gives(0).says("nothing changed");
        assert_eq!(p.b.stat("up").mtime(), WHEN);
    });
}

#[test]
fn patterns_add_and_leave_out_names_but_never_our_mark() {
    if !has_rights() {
        return;
    }
    trusting(|p| {
        p.a.write("d/f", "x");
        for key in ["user.keep", "user.cache.1", "trusted.t", "security.s", "user.tlvsync.0123"] {
            p.a.tag("d/f", key, "1");
        }
        let keys = |tree: &Tree| tree.attributes("d/f").into_keys().collect::<Vec<_>>().join(" ");
        p.converge(&["--xattr-pattern", "!user.cache.*"]);
        assert_eq!(keys(&p.b), "user.keep");
        p.converge(&["--xattr-pattern", "*", "--xattr-pattern", "!security.*"]);
        assert_eq!(keys(&p.b), "trusted.t user.cache.1 user.keep");
        p.b.untag("d/f", "trusted.t");
        p.converge(XATTRS);
        assert!(keys(&p.a).contains("trusted.t"));
        p.sync(&["--xattr-pattern", "cache"]).gives(3).says("namespace");
    });
}

#[test]
fn a_watch_carries_a_change_to_only_an_attribute_and_then_rests() {
    if !has_attributes() {
        return;
    }
    both_ways(|p| {
        p.drop_root();
        p.seed(&["d/f", "fixed"]);
        p.a.tag("fixed", "user.a", "1");
        p.a.chmod("fixed", 0o444);
        let watch = p.start(&["--watch", "--xattrs"]);
        watch.wait_to_say("watching both sides");
        p.a.tag("d/f", "user.a", "1");
        p.b.tag("d", "user.b", "2");
        wait_for("the attributes", || {
            [p.b.tags("d/f"), p.a.tags("d"), p.b.tags("fixed")] == ["a=1", "b=2", "a=1"]
        });
        p.b.untag("d/f", "user.a");
        wait_for("the removal", || p.a.tags("d/f").is_empty());
        let changed = || {
            [&p.a, &p.b].map(|tree| {
                ["d/f", "fixed", "d"].map(|name| (tree.stat(name).ctime(), tree.stat(name).ctime_nsec()))
            })
        };
        let before = changed();
        p.a.write("last", "x");
        wait_for("the next run", || p.b.has("last"));
        assert_eq!(changed(), before);
    });
}

#[test]
fn attributes_are_read_only_where_the_change_time_has_moved() {
    if !has_attributes() {
        return;
    }
    if !tool(&[&"strace", &"-o", &"/dev/null", &"true"]) {
        return skip("strace does not work here");
    }
    let mut p = Pair::new(false);
    for name in (0..20).map(|number| format!("d{number}/f")) {
        p.a.write(&name, "x");
        p.a.tag(&name, "user.colour", "red");
    }
    p.agree(XATTRS);
    let calls = |p: &Pair, flags: &[&str]| {
        p.run("strace", &with(&["-f", "-o", "trace", "-e", "trace=/xattr", CLIENT, "a", "b"], flags))
            .gives(0);
        (p.top.read("trace").matches("xattr(").count(), p.top.read("trace").matches("user.colour\"").count())
    };
    assert_eq!(calls(&p, XATTRS), (calls(&p, &[]).0, 0));
    p.a.tag("d3/f", "user.colour", "blue");
    assert!((1..10).contains(&calls(&p, XATTRS).1));
}
