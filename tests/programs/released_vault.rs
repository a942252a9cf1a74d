//! A vault that a release wrote opens on a bare device. [`record`] made it, and it is never changed.

use crate::harness::*;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.2");

/// The vault's last tree.
fn plant(tree: &Tree) {
    // Long enough for several chunks, and small once it is compressed.
    let long = "a line that comes again and again\n".repeat(150_000);
    for (name, text) in [("d/kept", "third"), ("caf\u{e9} 100%", "odd"), ("empty", ""), ("long", &long)] {
        tree.write_dated(name, text, 1_500_000_000.5);
        tree.chmod(name, 0o640);
    }
    tree.chmod("d", 0o750);
    tree.link("link", "d/kept");
}

fn through_vault(p: &Pair, secret: &str, flags: &[&str]) -> Ran {
    let (secret, root) = (format!("{FIXTURE}/vault-{secret}"), p.a.path(""));
    p.run(CLIENT, &[&["--vault", "--passphrase-file", &secret, &root, &p.b.path("")], flags].concat())
}

#[test]
#[ignore = "run once for each release that changes the vault's format"]
fn record() {
    let (p, out) = (Pair::new(false), Tree(FIXTURE.into()));
    assert!(!out.has("vault"), "a release's fixtures are never replaced");
    out.write("vault-passphrase", "the caf\u{e9}'s passphrase\n");
    let sync = |flags| through_vault(&p, "passphrase", flags).gives(0);
    plant(&p.a);
    p.a.write("d/kept", "first, and pruned");
    let first = sync(&[]);
    let key = first.said.split_whitespace().find(|word| word.len() == 47 && word.split('-').count() == 8);
    out.write("vault-recovery-key", format!("{}\n", key.unwrap()));
    let first_pack = p.b.folder("packs").names();

    p.a.write("d/kept", "second");
    p.a.write("deleted", "gone");
    sync(&["--history-days", "0"]);
    assert!(!p.b.folder("packs").has(&first_pack));
    p.a.write_dated("d/kept", "third", 1_500_000_000.5);
    p.a.remove("deleted");
    sync(&[]);
    assert!(tool(&[&"cp", &"-rT", &p.b.0, &out.at("vault")]));
}

#[test]
fn a_stored_vault_gives_its_tree_and_its_history_to_a_bare_device() {
    for secret in ["passphrase", "recovery-key"] {
        let p = Pair::new(false);
        assert!(tool(&[&"cp", &"-rT", &format!("{FIXTURE}/vault"), &p.b.0]));
        through_vault(&p, secret, &[]).gives(0);
        let expected = p.home.folder("expected");
        plant(&expected);
        assert!(p.a.snapshot() == expected.snapshot(), "the tree has {}", p.a.names());

        for (path, text) in [("d/kept", "second"), ("deleted", "gone")] {
            through_vault(&p, secret, &["--restore", path, "--to", &p.home.path(text)]).gives(0);
            assert_eq!(p.home.read(text), text);
        }
        through_vault(&p, secret, &["--verify"]).gives(0);
    }
}
