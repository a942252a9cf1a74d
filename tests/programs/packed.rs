//! The packed copy of a large ledger never says anything else than the ledger.

use crate::harness::*;
use std::path::PathBuf;

fn copies(p: &Pair) -> Vec<PathBuf> {
    p.home.entries().into_keys().filter(|path| path.to_string_lossy().contains("/packed-")).collect()
}

fn large_pair() -> Pair {
    let mut p = Pair::new(false);
    (0..700).for_each(|number| {
        p.a.write(format!("d{}/e{}/f{number}", number % 3, number % 7), number.to_string())
    });
    p.converge(&[]);
    assert_eq!(copies(&p).len(), 3, "two indexes and a base");
    p
}

#[test]
fn changes_since_the_copy_are_found_in_the_journal_and_on_disk() {
    let mut p = large_pair();
    p.a.write("d0/e0/f0", "x");
    p.b.rename("d1", "renamed");
    p.a.remove("d2/e2/f2");
    assert_eq!(p.converge(&["--json"]).ops(), "export d0/e0/f0, delete-remote d2/e2/f2, move-local renamed");
    p.sync(&[]).gives(0).says("nothing changed");
    p.b.write("d0/e0/f0", "y");
    assert_eq!(p.converge(&["--json"]).ops(), "import d0/e0/f0");
}

#[test]
fn any_change_in_a_folder_of_just_files_is_found() {
    type Change = fn(&Tree);
    let changes: [(Change, &str); 6] = [
        (|a| a.write("d0/e0/new", "x"), "export d0/e0/new"),
        (|a| a.remove("d0/e1/f99"), "delete-remote d0/e1/f99"),
        (|a| a.rename("d0/e2/f9", "d0/e2/g9"), "move-remote d0/e2/g9"),
        (|a| a.chmod("d0/e3/f3", 0o700), "adjust-remote d0/e3/f3"),
        (|a| (a.remove("d0/e4/f18"), a.link("d0/e4/f18", "x")).1, "export d0/e4/f18"),
        (
            |a| (a.remove("d0/e5/f12"), a.write("d0/e5/f12/in", "x")).1,
            "export d0/e5/f12, export d0/e5/f12/in",
        ),
    ];
    let mut p = large_pair();
    for (change, ops) in changes {
        change(&p.a);
        assert_eq!(p.converge(&["--json"]).ops(), ops);
    }
}

#[test]
fn a_folder_of_unchanged_files_still_obeys_the_flags() {
    let mut p = large_pair();
    p.b.remove("d0/e0/f105");
    for flags in [["--ignore", "f105"], ["--only", "d0/e0/f0"], ["--max-size", "2"]] {
        p.sync(&flags).gives(0);
        assert!(p.a.has("d0/e0/f105"), "{flags:?}");
    }
}

#[test]
fn a_copy_that_is_damaged_stale_or_newer_is_not_used() {
    let mut p = large_pair();
    let first: Vec<_> =
        copies(&p).into_iter().map(|path| (std::fs::read(p.home.at(&path)).unwrap(), path)).collect();
    type Spoil = fn(&mut Vec<u8>);
    let spoils: [Spoil; 4] =
        [|_| {}, |bytes| bytes.truncate(9000), |bytes| bytes[9000] ^= 1, |bytes| bytes[15] = b'2'];
    for (number, spoil) in spoils.into_iter().enumerate() {
        for (bytes, path) in &first {
            let mut bytes = bytes.clone();
            spoil(&mut bytes);
            p.home.write(path, bytes);
        }
        let name = format!("d{}/e{number}/f{number}", number % 3);
        p.a.remove(&name);
        assert_eq!(p.converge(&["--json"]).ops(), format!("delete-remote {name}"));
    }
    assert!(first.iter().all(|(_, path)| p.home.read(path).starts_with("tlvsync-packed 2\n")));
}

#[test]
fn a_copy_does_not_hide_that_its_ledger_was_replaced() {
    let mut p = large_pair();
    let base = p.home.entries().into_keys().find(|path| path.ends_with("base")).unwrap();
    p.home.write(&base, p.home.read(&base).replacen("\"f0\"", "\"g0\"", 1));
    p.converge(&[]).says("the saved state is damaged");
}
