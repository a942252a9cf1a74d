//! A vault on a `sync-server`: pairing, rights, quota and the scrub.

use super::devices::*;
use crate::harness::*;

fn invitation(store: &Store, name: &str, flags: &[&str]) -> String {
    let token = store.pair.run(SERVER, &[&["--invite", name], flags, &["b"]].concat()).gives(0).out;
    format!("--pair={}", token.trim())
}

#[test]
fn pairing_rights_and_accounts_apply() {
    let store = Store::served(&[]);
    let (writer, reader) = (store.device("writer"), store.device("reader"));
    let tokens = [invitation(&store, "writer", &[]), invitation(&store, "reader", &["--read-only"])];
    reader.assert_refused(reader.command(&[&tokens[1]]).env_remove("TLVSYNC_PASSPHRASE"), "read-only access");
    writer.tree.write("f", noise(1, 50_000));
    writer.sync(&[&tokens[0]]).gives(0);

    let before = store.disk().snapshot();
    reader.sync(&[]).gives(0);
    reader.tree.write("f", "vandalized");
    reader.sync(&["--repair", "--history-days=0"]).gives(2).says("read-only access");
    assert_eq!(store.disk().snapshot(), before);
    reader.assert_refused(
        reader.command(&["--change-passphrase"]).env("TLVSYNC_NEW_PASSPHRASE", "x"),
        "read-only",
    );

    wait_for("both to be accounted for", || {
        let clients = store.pair.run(SERVER, &["--clients", "--json", "b"]).json();
        clients.iter().all(|client| client["sent"].as_u64().max(client["received"].as_u64()) > Some(50_000))
    });
    store.pair.run(SERVER, &["--revoke", "writer", "b"]).gives(0);
    writer.assert_refused(&mut writer.command(&[]), "sync-server --invite");
}

#[test]
fn a_full_vault_still_deletes_and_is_pruned_one_pack_at_a_time() {
    let store = Store::served(&["--quota=3200K"]);
    let one = store.device("one");
    for seed in 0..4 {
        one.tree.write(format!("kept-{seed}"), noise(seed, 300_000));
        one.tree.write(format!("gone-{seed}"), noise(10 + seed, 300_000));
        one.sync(&[]).gives(0);
    }
    one.tree.write("large", noise(20, MIB));
    (0..4).for_each(|seed| one.tree.remove(&format!("gone-{seed}")));
    one.sync(&[]).gives(2).says("the vault is full").says("4 deleted");
    one.sync(&["--history-days=0"]).says("has freed");
    one.sync(&[]).gives(0);
    store.assert_restores(&one);
}

#[test]
fn what_was_sent_of_a_file_that_did_not_fit_can_be_dropped() {
    let store = Store::served(&["--quota=21M"]);
    let one = store.seeded(&["f"]);
    one.tree.write("large", noise(1, 24 * MIB));
    one.sync(&[]).gives(2).says("the vault is full");
    assert!(bytes_in(store.disk()) > 16 * MIB);
    one.tree.remove("large");
    one.sync(&["--history-days=0"]).gives(0);
    assert!(bytes_in(store.disk()) < MIB);
}

#[test]
fn a_server_finds_rot_without_a_key() {
    let mut store = Store::folder();
    store.seeded(&["f"]);
    let pack = objects(store.disk(), "packs").remove(0);
    rot(store.disk(), &pack);
    store.pair.serve();
    store.pair.server.as_ref().unwrap().wait_to_say(&format!("{pack} has rotted"));
}
