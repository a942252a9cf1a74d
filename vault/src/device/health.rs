//! The record of how each store of a vault has behaved towards this device.

use super::memory::Memory;
use super::places::Place;
use state::{Problem, Time};

const STORE: &str = "store:";

/// What this device knows of one store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Where it is.
    pub place: String,
    /// How many of the commits that this device has seen it lacked when it was last reached.
    pub lag: u64,
    /// How many bytes of packs it held then.
    pub bytes: u64,
    /// When that was.
    pub reached: Option<Time>,
    /// How many checks of its objects it has passed.
    pub passed: u64,
    /// How many it has failed.
    pub failed: u64,
    /// Damage that was found in it, until a full check finds none.
    pub trouble: Option<String>,
    /// Why it could not be brought up to date the last time.
    pub absence: Option<String>,
    /// Its last commit.
    pub(crate) head: u64,
}

impl Health {
    /// The records of all stores of the vault at `place`, that one first.
    pub fn of(place: &Place) -> Result<Vec<Self>, Problem> {
        let Some(id) = place.vault()? else { return Ok(Vec::new()) };
        let memory = Memory::load(&place.home, &id, true)?;
        let mut all: Vec<_> =
            memory.notes_under(STORE).iter().map(|(place, _)| Self::load(&memory, place)).collect();
        all.sort_by_key(|health| health.place != place.name);
        // This device has seen its commits there, whenever it was last checked.
        all.iter_mut().filter(|health| health.place == place.name).for_each(|health| health.lag = 0);
        Ok(all)
    }

    pub(crate) fn load(memory: &Memory, place: &str) -> Self {
        let note = memory.note(&format!("{STORE}{place}")).unwrap_or_default();
        let mut words = note.split('\t');
        let [head, bytes, reached, passed, failed] =
            [(); 5].map(|()| words.next().and_then(|word| word.parse::<u64>().ok()).unwrap_or(0));
        Self {
            place: place.into(),
            lag: memory.head().number.saturating_sub(head),
            reached: (reached > 0).then_some(Time { seconds: reached as i64, nanos: 0 }),
            trouble: words.next().filter(|text| !text.is_empty()).map(String::from),
            absence: words.next().filter(|text| !text.is_empty()).map(String::from),
            head,
            bytes,
            passed,
            failed,
        }
    }

    /// The record is a courtesy, so a failure to save it is not reported.
    pub(crate) fn update(memory: &Memory, place: &str, edit: impl FnOnce(&mut Self)) {
        let mut health = Self::load(memory, place);
        edit(&mut health);
        let Self { head, bytes, passed, failed, .. } = health;
        let [trouble, absence] =
            [health.trouble, health.absence].map(|text| text.unwrap_or_default().replace('\t', " "));
        let reached = health.reached.map_or(0, Time::unix);
        let note = format!("{head}\t{bytes}\t{reached}\t{passed}\t{failed}\t{trouble}\t{absence}");
        let _ = memory.edit(|notes| _ = notes.insert(format!("{STORE}{place}"), note));
    }
}
