//! `--copy-to`.

use super::devices::*;
use crate::harness::*;

#[test]
fn a_copy_of_each_kind_brings_everything_back_alone() {
    let (store, server) = (Store::over_ssh(), Store::served(&[]));
    let one = store.seeded(&["d/f"]);
    let on_server = format!("--copy-to=tlvsync://127.0.0.1:{}", server.pair.port);
    one.sync(&["--copy-to=near", "--copy-to=host:far", &on_server]).gives(0);
    store.pair.top.remove("b");
    store.assert_restores_from(&["near"], &one);
    store.assert_restores_from(&["far"], &one);
    store.assert_restores_from(&server.words, &one);
}

#[test]
fn a_stick_that_is_away_is_a_warning_and_catches_up() {
    let store = Store::folder();
    let (one, top, flags) = (store.seeded(&["f"]), &store.pair.top, ["--copy-to=stick/copy"]);
    one.sync(&flags).gives(2).says("nor the folder above it exists");
    top.folder("stick");
    one.sync(&flags).gives(0);
    top.rename("stick", "pocket");
    one.tree.write("g", "x");
    one.sync(&flags).gives(0).says("is away");
    one.sync(&["--status"]).says("2 commits behind");

    top.folder("stick");
    one.sync(&flags).gives(0).says("is away");
    assert!(!top.has("stick/copy"));
    top.rename("pocket", "stick");
    one.sync(&flags).gives(0);
    store.assert_restores_from(&["stick/copy"], &one);
}

#[test]
fn a_full_copy_does_not_hold_up_the_sync() {
    let (store, server) = (Store::folder(), Store::served(&["--quota=100K"]));
    let one = store.device("one");
    one.tree.write("f", noise(1, MIB / 2));
    one.sync(&[&format!("--copy-to=tlvsync://127.0.0.1:{}", server.pair.port)]).gives(2).says("quota");
    store.assert_restores(&one);
}

#[test]
fn a_copy_takes_over_and_a_repair_brings_its_commits_back() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["f"]), store.device("two"));
    one.sync(&["--copy-to=copy"]).gives(0);
    two.tree.write("g", "x");
    two.sync_with(&["copy"], &[]).gives(0);
    one.sync(&["--copy-to=copy"]).gives(2).says("commits that the vault lacks");
    one.sync(&["--copy-to=copy", "--repair"]).gives(0).says("took commit 3 over");
    one.pass_to(&two);
}

#[test]
fn a_copy_that_has_gone_its_own_way_is_left_alone_and_one_that_lags_is_refused() {
    let store = Store::folder();
    let (one, two, copy) = (store.seeded(&["f"]), store.device("two"), Tree(store.pair.top.at("copy")));
    one.sync(&["--copy-to=copy"]).gives(0);
    one.tree.write("ours", "x");
    one.sync(&[]).gives(0);
    one.sync_with(&["copy"], &[]).gives(3).says("gone back in time");
    two.tree.write("theirs", "y");
    two.sync_with(&["copy"], &[]).gives(0);
    let before = copy.snapshot();
    one.sync(&["--copy-to=copy", "--repair", "--history-days=0"]).gives(2).says("left as it is");
    assert_eq!(copy.snapshot(), before);
}
