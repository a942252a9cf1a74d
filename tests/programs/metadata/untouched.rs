//! `--no-perms` and `--no-links`.

use super::*;

fn mode(tree: &Tree, name: &str) -> u32 {
    tree.stat(name).mode() & 0o7777
}

#[test]
fn no_perms_leaves_every_mode_alone_and_a_new_file_as_private_as_it_is() {
    both_ways(|p| {
        p.seed(&["d/edited", "d/touched", "both", "pulled"]);
        p.a.write("moved", "only this one");
        p.converge(&[]);
        p.a.write("d/edited", "new");
        p.b.write("pulled", "newer");
        p.a.date("d/touched", WHEN);
        p.a.rename("moved", "renamed");
        p.a.write("secret", "x");
        let names = ["d/edited", "d/touched", "both", "pulled", "renamed"];
        names.iter().chain(&["secret"]).for_each(|name| p.a.chmod(name, 0o600));
        p.a.chmod("d", 0o700);
        p.b.chmod("both", 0o664);
        let before = ["d/edited", "d/touched", "both", "pulled", "moved", "d"].map(|name| mode(&p.b, name));
        p.sync(&["--no-perms"]).gives(0);
        p.sync(&["--no-perms", "--direction", "push", "--mirror"]).gives(0).says("nothing changed");
        assert_eq!(
            ["d/edited", "d/touched", "both", "pulled", "renamed", "d"].map(|name| mode(&p.b, name)),
            before
        );
        assert_eq!((names.map(|name| mode(&p.a, name)), mode(&p.b, "secret")), ([0o600; 5], 0o600));
        assert_eq!((p.b.read("d/edited"), p.b.stat("d/touched").mtime()), ("new".into(), WHEN));
        p.b.chmod("both", 0o600);
        p.b.chmod("renamed", 0o600);
        p.converge(&[]);
        assert_eq!(mode(&p.b, "d/edited"), 0o600);
    });
}

#[test]
fn no_links_leaves_links_alone_until_it_is_dropped() {
    both_ways(|p| {
        p.a.write("d/f", "x");
        ["gone", "turned"].iter().for_each(|name| p.a.link(name, "old"));
        p.converge(&[]);
        ["gone", "turned"].iter().for_each(|name| p.a.remove(name));
        p.a.link("turned", "new");
        p.b.write("e/f", "y");
        p.b.link("e/theirs", "f");
        p.sync(&["--no-links"]).gives(0);
        p.sync(&["--no-links", "--direction", "push", "--mirror"]).gives(0).says("nothing changed");
        assert_eq!([p.a.names(), p.b.names()], ["d d/f e e/f turned", "d d/f e e/f e/theirs gone turned"]);
        assert_eq!(std::fs::read_link(p.b.at("turned")).unwrap().to_str(), Some("old"));
        p.converge(&[]);
        assert_eq!(p.b.names(), "d d/f e e/f e/theirs turned");
    });
}
