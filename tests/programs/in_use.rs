//! Files that a program is writing, or holds open, during a run.

use crate::harness::*;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub(crate) fn wait_to_open(process: &Running, file: &Path) {
    let descriptors = Tree(format!("/proc/{}/fd", process.child.id()).into());
    let is_it = |number: PathBuf| descriptors.at(number).read_link().is_ok_and(|target| target == file);
    wait_for("the file to be opened", || descriptors.entries().into_keys().any(is_it));
}

/// Runs `test` while another thread does `work` again and again.
fn meanwhile(mut work: impl FnMut() + Send, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                work();
            }
        });
        test();
    });
}

/// Adds a numbered line to `log` each millisecond.
fn logger(tree: &Tree) -> impl FnMut() + Send + use<> {
    let (mut file, mut number) = (File::create(tree.at("log")).unwrap(), 0);
    file.write_all(&[b'-'; MIB]).unwrap();
    move || {
        number += 1;
        file.write_all(format!("line {number}\n").as_bytes()).unwrap();
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// How much of the log has arrived, which has to be a start of it.
#[track_caller]
fn arrived(from: &Tree, to: &Tree) -> usize {
    let copy = to.read("log");
    assert!(from.read("log").starts_with(&copy));
    copy.len()
}

#[test]
fn a_growing_file_arrives_as_a_start_of_itself() {
    both_ways(|p| {
        let (a, b) = (p.a.clone(), p.b.clone());
        for (from, to) in [(&a, &b), (&b, &a)] {
            meanwhile(logger(from), || {
                for _ in 0..2 {
                    let written = from.read("log").len();
                    p.sync(&[]).gives(0);
                    assert!(arrived(from, to) >= written);
                }
            });
            p.converge(&[]);
            from.remove("log");
            p.converge(&[]);
        }
    });
}

#[test]
fn a_watch_keeps_up_with_a_file_that_never_rests() {
    both_ways(|p| {
        let watch = p.start(&["--watch"]);
        watch.wait_to_say("In sync");
        meanwhile(logger(&p.b), || wait_for("the log", || arrived(&p.b, &p.a) >= MIB));
        wait_for("its end", || p.a.snapshot() == p.b.snapshot());
    });
}

#[test]
fn a_file_that_is_open_for_writing_is_neither_replaced_nor_deleted() {
    both_ways(|p| {
        p.seed(&["replaced", "deleted"]);
        let handles =
            ["replaced", "deleted"].map(|name| File::options().append(true).open(p.b.at(name)).unwrap());
        p.a.write("replaced", "new");
        p.a.remove("deleted");
        p.sync(&["--no-history"]).gives(2).says("has it open for writing");
        handles.into_iter().for_each(|mut file| file.write_all(b" and more").unwrap());
        p.sync(&[]).gives(1);
        assert_eq!([p.b.read("replaced"), p.b.read("deleted")], ["old and more"; 2]);
    });
}

#[test]
fn files_that_are_saved_by_rename_are_never_taken_for_deleted() {
    let mut p = Pair::new(false);
    let disk = p.a.clone();
    if !crate::disks::mount_image(&mut p, "mkfs.btrfs", "btrfs", "image", &disk) {
        return;
    }
    let names = ["one", "two", "three"];
    p.seed(&names);
    let save = || {
        names.iter().for_each(|name| disk.write(format!("{name}.swap"), "saved"));
        names.iter().for_each(|name| disk.rename(&format!("{name}.swap"), name));
    };
    meanwhile(save, || {
        for _ in 0..8 {
            let ran = p.sync(&["--json", "--dry-run", "--ignore", "*.swap"]);
            assert!(!ran.ops().contains("delete"), "{}", ran.said);
        }
    });
}
