//! `--watch` on a vault.

use super::devices::*;
use crate::harness::*;

#[test]
fn a_watch_sends_and_hears_and_lets_a_restore_in() {
    for store in [Store::folder(), Store::served(&[])] {
        let (one, two) = (store.seeded(&["f"]), store.device("two"));
        let watches = [one.start(&["-w"]), two.start(&["-w"])];
        wait_for("the first sync", || two.tree.has("f"));
        two.tree.write("f", "from two");
        wait_for("the edit", || one.tree.read("f") == "from two");
        one.sync(&["--restore=f"]).gives(0);
        wait_for("the old version", || two.tree.read("f") == "old");
        for watch in watches {
            watch.signal(Signal::INT);
            watch.finish().gives(0);
        }
    }
}

#[test]
fn a_watch_waits_for_a_disk_that_is_away() {
    let store = Store::folder();
    let (one, top) = (store.seeded(&["f"]), &store.pair.top);
    let watch = one.start(&["-w"]);
    watch.wait_to_say("watching");
    top.rename("b", "pocket");
    top.folder("b");
    one.tree.write("g", "x");
    watch.wait_to_say("missing or empty");
    assert!(store.disk().names().is_empty() && !watch.said().contains("back in time"));
    top.rename("pocket", "b");
    watch.wait_to_say("1 exported");
    store.assert_restores(&one);
}
