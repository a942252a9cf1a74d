//! What belongs together: databases, git repositories, a move's two names, rules and what they protect.

use crate::harness::*;
use crate::in_use::wait_to_open;
use std::process::Command;

fn has(program: &str) -> bool {
    let is_there = tool(&[&program, &"--version"]);
    if !is_there {
        skip(&format!("there is no {program} here"));
    }
    is_there
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}

#[track_caller]
fn sql(tree: &Tree, database: &str, lines: &[&str]) -> String {
    output(Command::new("sqlite3").arg(tree.at(database)).args(lines))
}

/// Adds a row, and leaves it in the log as a program that is killed does.
fn insert_into_log(tree: &Tree, row: &str) {
    sql(tree, "db", &[".dbconfig no_ckpt_on_close on", &format!("insert into t values ('{row}')")]);
    assert!(tree.has("db-wal"));
}

fn rows(tree: &Tree, database: &str) -> String {
    sql(tree, database, &["pragma integrity_check", "select * from t"]).replace('\n', " ")
}

fn seed_database(p: &mut Pair) {
    sql(&p.a, "db", &["pragma journal_mode = wal", "create table t (x)"]);
    p.converge(&[]);
}

#[track_caller]
fn git(tree: &Tree, words: &str) -> String {
    let mut command = Command::new("git");
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).current_dir(&tree.0);
    command.args(["-c", "user.name=n", "-c", "user.email=n@example.org", "-c", "maintenance.auto=false"]);
    output(command.args(words.split(' ')))
}

fn commit(tree: &Tree, name: &str) {
    tree.write(name, name);
    git(tree, "add .");
    git(tree, "commit -qm change");
}

#[test]
fn a_database_never_meets_the_log_of_another_version() {
    if !has("sqlite3") {
        return;
    }
    both_ways(|p| {
        seed_database(p);
        sql(&p.a, "db", &["insert into t values ('here')"]);
        insert_into_log(&p.b, "there");
        let before = [p.a.snapshot(), p.b.snapshot()];
        p.sync(&[]).gives(1);
        assert_eq!([p.a.snapshot(), p.b.snapshot()], before);
        p.converge(&["--conflict", "keep-both"]);
        let names = p.a.names();
        let mut kept: Vec<_> = names
            .split(' ')
            .filter(|name| !name.ends_with("-wal") && !name.ends_with("-shm"))
            .map(|name| rows(&p.a, name))
            .collect();
        kept.sort();
        assert_eq!(kept, ["ok here", "ok there"]);
    });
}

#[test]
fn a_database_is_not_replaced_under_a_log_that_is_ignored() {
    if !has("sqlite3") {
        return;
    }
    both_ways(|p| {
        p.a.write(".syncignore", "*-wal\n*-shm\n");
        seed_database(p);
        sql(&p.a, "db", &["insert into t values ('here')"]);
        insert_into_log(&p.b, "there");
        p.sync(&[]).gives(2).says("db-wal is not synchronized");
        assert_eq!(rows(&p.b, "db"), "ok there");
        p.sync(&[]).gives(1);
        insert_into_log(&p.b, "orphan");
        p.b.remove("db");
        p.sync(&["--conflict", "local"]).gives(2).says("db-wal is not synchronized");
    });
}

#[test]
fn packing_trips_no_guard_and_breaks_no_commit_on_the_other_side() {
    if !has("git") {
        return;
    }
    both_ways(|p| {
        git(&p.a, "init -q --template=");
        (0..70).for_each(|number| p.a.write(number.to_string(), number.to_string()));
        commit(&p.a, "first");
        git(&p.a, "rm -q [0-9]*");
        p.converge(&[]);
        git(&p.a, "gc -q");
        p.converge(&[]);
        commit(&p.a, "second");
        p.converge(&[]);
        git(&p.a, "gc -q");
        commit(&p.b, "third");
        p.sync(&[]).gives(1).says(".git");
        [&p.a, &p.b].iter().for_each(|tree| _ = git(tree, "fsck"));
        assert_eq!(git(&p.b, "rev-list --count HEAD"), "3");
    });
}

#[test]
fn a_ref_waits_for_objects_that_cannot_be_written() {
    both_ways(|p| {
        p.drop_root();
        p.seed(&[".git/HEAD", ".git/objects/aa/1", ".git/refs/main"]);
        p.a.write(".git/objects/aa/2", "commit");
        p.a.write(".git/refs/main", "names it");
        p.a.chmod(".git/objects/aa/2", 0);
        p.sync(&[]).gives(2);
        assert_eq!(p.b.read(".git/refs/main"), "old");
        p.a.chmod(".git/objects/aa/2", 0o444);
        p.converge(&[]);
    });
}

#[test]
fn a_commit_during_the_scan_arrives_with_its_objects() {
    let mut p = Pair::new(false);
    p.seed(&[".git/HEAD", ".git/objects/aa/1", ".git/refs/main"]);
    // The scan reads this between the objects and the refs, until it is gone.
    let slow = p.a.at(".git/pause");
    std::fs::File::create(&slow).unwrap().set_len(1 << 40).unwrap();
    let run = p.start(&["--verify"]);
    wait_to_open(&run, &slow);
    p.a.write(".git/objects/aa/2", "commit");
    p.a.write(".git/refs/main", "names it");
    p.a.remove(".git/pause");
    run.finish().gives(0);
    assert_eq!([p.b.read(".git/refs/main"), p.b.read(".git/objects/aa/2")], ["names it", "commit"]);
}

#[test]
fn the_old_copy_stays_while_the_new_name_cannot_be_made() {
    both_ways(|p| {
        let stick = p.b.clone();
        if !crate::disks::mount_image(p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
            return;
        }
        ["d/f", "d/g", "single"].iter().for_each(|name| p.a.write(name, name));
        p.sync(&[]).gives(0);
        p.a.rename("d", "d?");
        p.a.rename("single", "single?");
        for _ in 0..2 {
            p.sync(&[]).gives(2).says("cannot store the name");
            assert_eq!(p.b.names(), "d d/f d/g single");
        }
        p.a.rename("d?", "e");
        p.a.remove("single?");
        p.sync(&[]).gives(0);
        assert_eq!(p.b.names(), "e e/f e/g");
    });
}

#[test]
fn rules_stay_with_what_they_protect_however_their_folder_goes() {
    type Change = fn(&Tree);
    let ways: [(Change, &[&str]); 4] = [
        (|a| a.rename("project", "renamed"), &[]),
        (|a| a.remove("project"), &["--conflict", "local"]),
        (|a| a.write("project/new", "a file"), &["--conflict", "local"]),
        (|_| {}, &["--direction", "push", "--mirror"]),
    ];
    for (change, flags) in ways {
        both_ways(|p| {
            p.seed(&["project/code"]);
            p.b.write("project/new/.gitignore", ".env\n");
            p.b.write("project/new/.env", "secret");
            let flags = [&["--gitignore"], flags].concat();
            if flags.len() == 1 {
                p.sync(&flags).gives(0);
            }
            change(&p.a);
            (0..2).for_each(|_| _ = p.sync(&flags));
            assert_eq!(p.b.read("project/new/.env"), "secret", "{flags:?}");
            assert!(!p.a.names().contains(".env"), "{flags:?}");
        });
    }
}

#[test]
fn an_old_copy_stays_while_its_own_side_cannot_read_the_new_place() {
    both_ways(|p| {
        p.drop_root();
        p.seed(&["moved", "shut/other"]);
        p.a.rename("moved", "shut/moved");
        p.b.chmod("shut", 0);
        p.sync(&[]).gives(2).says("moved may have moved to shut, which cannot be read");
        assert!(p.b.has("moved"));
        p.b.chmod("shut", 0o755);
        p.converge(&[]);
        assert_eq!(p.b.names(), "shut shut/moved shut/other");
    });
}

#[test]
fn an_old_copy_stays_while_its_new_name_cannot_be_read() {
    both_ways(|p| {
        p.drop_root();
        p.seed(&["d/moved", "later"]);
        std::fs::rename(p.a.at("d"), p.a.at("e")).unwrap();
        p.a.chmod("e", 0);
        p.sync(&[]).gives(2).says("d may have moved to e");
        // A folder that stays unreadable holds no later deletion.
        std::fs::remove_file(p.a.at("later")).unwrap();
        p.sync(&[]).gives(2);
        assert!(p.b.has("d/moved") && !p.b.has("later"));
        p.a.chmod("e", 0o755);
        p.converge(&[]);
        assert!(p.b.has("e/moved") && !p.b.has("d"));
    });
}
