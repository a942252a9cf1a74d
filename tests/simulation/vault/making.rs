//! Making a vault. Each try takes Argon2, so these stories have few seeds.

use super::fleet::{Fleet, play};
use super::line::MISHAPS;
use super::run::{Errand, PASSPHRASE};
use crate::for_each_seed;
use storage::Section;

fn empty_the_store(fleet: &mut Fleet) {
    fleet.cloud.objects.take();
    fleet.secret.replace(PASSPHRASE.into());
}

#[test]
fn each_call_of_making_a_vault_in_turn_goes_wrong() {
    for_each_seed(500, |seed| {
        play(seed, |fleet| {
            empty_the_store(fleet);
            fleet.save(0, "file");
            let calls = fleet.for_each(|fleet, call| {
                let run = fleet.run(0, Errand::Sync, Some((call, MISHAPS[seed as usize % MISHAPS.len()])));
                let was_made = *fleet.secret.borrow() != PASSPHRASE;
                fleet.succeed(0, Errand::Sync);
                assert!(*fleet.secret.borrow() != PASSPHRASE, "the recovery key was never shown");
                fleet.settle();
                fleet.succeed(1, Errand::Audit);
                run.fate.struck().is_some() && !was_made
            });
            assert!(calls >= 8, "it took only {calls} calls");
        });
    });
}

#[test]
fn devices_that_make_a_vault_at_once_end_up_in_the_same() {
    for_each_seed(1000, |seed| {
        play(seed, |fleet| {
            empty_the_store(fleet);
            fleet.world.edit(3);
            let mut runs = [0, 1, 2].map(|device| fleet.start(device, Errand::Sync, None));
            fleet.drive(&mut runs);
            fleet.settle();
            assert_eq!(fleet.cloud.names(Section::Keys).len(), 2, "the losers left their keys");
        });
    });
}
