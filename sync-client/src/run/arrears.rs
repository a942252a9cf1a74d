//! Keeping a pair's [`Arrears`] among its reminders.

use super::base::Base;
use serde_json::json;
use state::ledger::{Notes, escape, unescape};
use state::lineage::Arrears;
use state::{RelPath, Side, Sides};

const TOPIC: &str = "behind:";
/// The key is the serial, and the value the remote replica at the time.
const LESSON: &str = "taught:";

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
    for (serial, remote) in base.reminders.about(LESSON) {
        let side = if remote == base.remote_id { Side::Local } else { Side::Remote };
        arrears.lessons[side].extend(serial.parse::<u32>());
    }
    arrears
}

/// Comes before the local lineage is saved with this `serial`. It stands until the base is.
pub(super) fn add_lesson(base: &mut Base, serial: u32) {
    let mut notes = base.reminders.about(LESSON);
    notes.insert(serial.to_string(), base.remote_id.clone());
    base.reminders.set(LESSON, notes);
}

/// Comes before the base is saved. The old ones have to stand until it is.
pub(super) fn add(base: &mut Base, new: &Arrears) {
    let mut all = load(base);
    all.owed.extend(new.owed.iter().cloned());
    all.unseen.extend(new.unseen.iter().map(|(path, serials)| (path.clone(), *serials)));
    store_paths(base, &all);
}

/// Comes after the base is saved.
pub(super) fn store(base: &mut Base, arrears: &Arrears) {
    base.reminders.set(LESSON, Notes::new());
    store_paths(base, arrears);
}

fn store_paths(base: &mut Base, arrears: &Arrears) {
    let note = |path: &RelPath| {
        let unseen = arrears.unseen.get(path).map(|serials| (&base.remote_id, serials.0));
        (escape(path.bytes()), json!((arrears.owed.contains(path), unseen)).to_string())
    };
    if load(base) != *arrears {
        let notes = arrears.owed.iter().chain(arrears.unseen.keys()).map(note).collect();
        base.reminders.set(TOPIC, notes);
    }
}
