//! What is refused, and changes nothing.

use super::devices::*;

#[test]
fn a_forgotten_flag_sends_no_plaintext() {
    for store in [Store::folder(), Store::served(&[]), Store::over_ssh()] {
        let (one, stranger) = (store.seeded(&["f"]), store.device("stranger"));
        stranger.tree.write("g", "x");
        stranger.assert_refused(stranger.client().arg(&stranger.tree).args(&store.words), "--vault");
        ["tlvsync-vault", "keys", "log", "packs"].iter().for_each(|name| store.disk().remove(name));
        one.assert_refused(one.client().arg(&one.tree).args(&store.words), "Add --vault");
        one.assert_refused(&mut one.command(&[]), "missing or empty");
    }
}

#[test]
fn a_folder_inside_a_vault_gets_no_plaintext() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    one.assert_refused(one.client().args(["one", "b/packs"]), "is a vault");
}

#[test]
fn a_passphrase_without_the_flag_is_a_slip_unless_it_is_a_default() {
    let store = Store::folder();
    let one = store.device("one");
    one.tree.write("f", "x");
    one.assert_refused(one.client().args(["one", "b", "--passphrase-file=secret"]), "add --vault");
    one.assert_refused(one.client().args(["one", "s3://bucket/prefix"]), "add --vault");

    let (top, profile) = (&store.pair.top, "[profile.p]\nlocal = 'one'\nremote = 'b'\n");
    let with_profile = || {
        let mut command = one.client();
        command.args(["--config=c.toml", "p"]).env_remove("TLVSYNC_PASSPHRASE");
        command
    };
    top.write("secret", format!("{PASSPHRASE}\n"));
    top.write("c.toml", format!("{profile}passphrase-file = 'secret'\n"));
    one.assert_refused(&mut with_profile(), "add `vault = true`");
    top.write("c.toml", format!("[defaults]\npassphrase-file = 'secret'\n{profile}vault = true\n"));
    one.run(&mut with_profile()).gives(0);
    one.run(one.client().args(["--config=c.toml", "one", "plain"])).gives(0);
    store.assert_restores(&one);
}

#[test]
fn a_place_with_other_files_does_not_become_a_vault() {
    for store in [Store::folder(), Store::served(&[])] {
        let one = store.device("one");
        store.disk().write("theirs", "x");
        one.assert_refused(&mut one.command(&[]), "holds other files");
    }
}

#[test]
fn a_vault_that_went_back_in_time_is_refused_and_a_merge_deletes_nothing() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    one.tree.write("g", "new");
    one.sync(&[]).gives(0);
    objects(store.disk(), "log")[2..].iter().for_each(|name| store.disk().remove(name));
    one.assert_refused(&mut one.command(&[]), "gone back in time");
    one.sync(&["--merge"]).gives(0).says("lacks commits that this device has seen");
    assert_eq!(one.tree.names(), "f g");
    store.assert_restores(&one);
}

#[test]
fn another_vault_in_its_place_is_refused() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    store.pair.top.remove("b");
    store.device("two").sync(&[]).gives(0);
    one.assert_refused(&mut one.command(&[]), "holds another vault");
}

#[test]
fn a_vault_is_not_stored_in_itself() {
    let store = Store::over_ssh();
    let (one, mut inside) = (store.device("one"), store.words.clone());
    inside[0] = "host:one/inner".into();
    one.sync_with(&inside, &[]).gives(3).says("inner in the synced folder is this very vault");
    one.sync_with(&inside, &["--ignore=inner"]).gives(0);
}
