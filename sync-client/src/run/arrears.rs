//! Keeping a pair's [`Arrears`] among its reminders.

use super::base::Base;
use serde_json::json;
use state::ledger::{escape, unescape};
use state::lineage::Arrears;
use state::{RelPath, Sides};

const TOPIC: &str = "behind:";

pub(super) fn load(base: &Base) -> Arrears {
    let mut arrears = Arrears::default();
    for (key, value) in base.reminders.about(TOPIC) {
        let Some(path) = unescape(&key).and_then(|path| RelPath::parse(&path).ok()) else { continue };
        let Ok((is_owed, unseen)) =
            serde_json::from_str::<(bool, Option<(String, [Option<u32>; 2])>)>(&value)
        else {
            continue;
        };
        arrears.owed.extend(is_owed.then(|| path.clone()));
        if let Some((remote, mut serials)) = unseen {
            // The roots of a pair can change places.
            serials.rotate_left(usize::from(remote != base.remote_id));
            arrears.unseen.insert(path, Sides(serials));
        }
    }
    arrears
}

/// Comes before the base is saved. The old ones have to stand until it is.
pub(super) fn add(base: &mut Base, new: &Arrears) {
    let mut all = load(base);
    all.owed.extend(new.owed.iter().cloned());
    all.unseen.extend(new.unseen.iter().map(|(path, serials)| (path.clone(), *serials)));
    store(base, &all);
}

pub(super) fn store(base: &mut Base, arrears: &Arrears) {
    let note = |path: &RelPath| {
        let unseen = arrears.unseen.get(path).map(|serials| (&base.remote_id, serials.0));
        (escape(path.bytes()), json!((arrears.owed.contains(path), unseen)).to_string())
    };
    if load(base) != *arrears {
        let notes = arrears.owed.iter().chain(arrears.unseen.keys()).map(note).collect();
        base.reminders.set(TOPIC, notes);
    }
}
