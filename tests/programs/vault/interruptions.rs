//! Transfers that are cut short.

use super::devices::*;
use crate::harness::*;
use crate::relay::Relay;

#[test]
fn a_transfer_goes_on_where_it_was_in_both_directions() {
    let mut store = Store::served(&[]);
    let relay = Relay::before(&mut store.pair);
    store.words[1] = store.pair.relay_port.unwrap().to_string();
    let (one, two) = (store.seeded(&["f"]), store.device("two"));
    one.tree.write("large", noise(1, 30 * MIB));
    for (device, signal) in [(&one, Signal::KILL), (&two, Signal::INT)] {
        let running = relay.hold_after(23 * MIB, || device.start(&[]));
        running.signal(signal);
        relay.release();
        running.finish();
        let cost = relay.cost(|| device.sync(&[]).gives(0));
        // A spot check reads two blocks of up to 5 MiB.
        assert!(cost < 26 * MIB, "{cost}");
    }
    assert_eq!(one.tree.snapshot(), two.tree.snapshot());
}
