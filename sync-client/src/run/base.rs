//! A pair's stored state: what both sides held when they last agreed.

use super::agreed_properties::AgreedProperties;
use super::lock::{self, Locking};
use super::reminders::Reminders;
use replica::disk::Handle;
use replica::{Ledger, Run, Store};
use state::ledger::Notes;
use state::{Algorithm, Digest, Entry, Node, Problem, Sides};
use std::rc::Rc;

/// The low bits of a generation count attempts to save it, so that no two states share a number.
const ATTEMPT_BITS: u32 = 16;

/// How the keys of the notes of intent start, and the note of the run that wrote them.
const INTENT: &str = "intent:";
const UNRECORDED_RUN: &str = "unrecorded run";
/// The note of the last generation for which the base of the properties was kept up, if there is one.
const WITH_PROPERTIES: &str = "with properties";
/// Beyond so many notes, those of earlier runs that died too are dropped.
const MAX_INTENT: usize = 20_000;

pub(crate) struct Base {
    /// Names the pair, whichever of its roots is the local one.
    pub key: String,
    pub remote_id: String,
    pub store: Store,
    ledger: Option<Ledger>,
    pub(super) reminders: Reminders,
    pub properties: AgreedProperties,
    lock: Option<Handle>,
    /// The stored tree if the replicas vouch for it, or else an empty one.
    pub tree: Entry,
    /// That of the run at hand.
    algorithm: Algorithm,
    trusted: bool,
    /// Whether `tree` has moved on from the stored one.
    advanced: bool,
    /// Whether the lineages have changed it, which the next run could work out again.
    corrected: bool,
    /// Whether both replicas are at its generation, and so have not gone back to before it.
    pub(super) fits: bool,
    /// Whether a run has left neither a record nor notes of intent, as when the state's disk is full.
    pub(super) lacks_intent: bool,
    /// Whether neither replica has ever met the other.
    is_new: bool,
    /// The notes that the next save will add.
    notes: Notes,
    /// What the next save will be numbered.
    next: u64,
}

impl Base {
    pub(crate) fn key(ids: [&str; 2]) -> String {
        Digest::of(format!("{} {}", ids[0].min(ids[1]), ids[0].max(ids[1])).as_bytes()).to_string()[..16]
            .into()
    }

    pub(crate) fn new(home: &Store, key: String) -> Self {
        Self {
            store: home.at("pairs").at(&key),
            key,
            remote_id: String::new(),
            ledger: None,
            reminders: Reminders::default(),
            properties: AgreedProperties::default(),
            lock: None,
            tree: Node::empty(),
            algorithm: Algorithm::default(),
            trusted: false,
            advanced: false,
            corrected: false,
            fits: false,
            lacks_intent: false,
            is_new: false,
            notes: Notes::new(),
            next: 0,
        }
    }

    /// Becomes the base of the replicas with these ids, unless it is already.
    pub(crate) fn switch_to(&mut self, home: &Store, ids @ [_, remote]: [&str; 2]) {
        if self.key != Self::key(ids) {
            *self = Self::new(home, Self::key(ids));
        }
        remote.clone_into(&mut self.remote_id);
    }

    pub(crate) async fn lock(&mut self, locking: Locking) -> Result<(), Problem> {
        if self.lock.is_none() {
            self.lock = lock::take(&self.store, locking).await?;
        }
        Ok(())
    }

    pub(crate) fn unlock(&mut self) {
        self.lock = None;
    }

    /// Reads the stored tree, which is usually just `like`.
    pub(crate) fn load(&mut self, like: &Entry, algorithm: Algorithm) -> Result<(), Problem> {
        self.algorithm = algorithm;
        if self.ledger.is_none() || self.lock.is_none() {
            self.reminders = Reminders::load(&self.store, self.lock.is_some())?;
            self.ledger = Some(Ledger::load_like(&self.store, "base", like)?);
        }
        Ok(())
    }

    /// After [`Self::check`], and only where they are needed.
    pub(crate) fn load_properties(&mut self) -> Result<(), Problem> {
        let is_vouched_for = self.vouches_for_properties();
        self.properties.load(&self.store, &self.remote_id, is_vouched_for)
    }

    /// False also if release 0.1 has saved since, which knows nothing of their base.
    pub(crate) fn vouches_for_properties(&self) -> bool {
        self.trusted && [0, self.generation()].contains(&self.number(WITH_PROPERTIES))
    }

    /// The tree as it was last saved.
    pub(super) fn stored(&self) -> Option<&Entry> {
        self.ledger.as_ref().map(Ledger::tree)
    }

    pub(super) fn note(&self, key: &str) -> Option<&str> {
        self.ledger.as_ref()?.note(key)
    }

    /// Stores a note with the next save, or `at_once`. It must be one whose loss does no harm.
    pub(super) fn set_note(&mut self, key: &str, value: String, at_once: bool) {
        match self.ledger.as_mut().filter(|_| self.lock.is_some()) {
            Some(ledger) if at_once => _ = ledger.set_note(key, Some(value)),
            _ => _ = self.notes.insert(key.into(), value),
        }
    }

    fn number(&self, key: &str) -> u64 {
        self.note(key).and_then(|note| note.parse().ok()).unwrap_or(0)
    }

    /// Uses the stored tree only if both replicas are at its generation. They are saved before it,
    /// so a crash can leave them one ahead. Any other number means that one of the three was
    /// restored from a backup or damaged. Then this gives the reason for a first sync.
    ///
    /// But if both are at about one later number, they have gone on together with the other machine as the
    /// client. Then the tree will do if `is_traced`: their lineages can tell what has happened since.
    pub(super) fn check(
        &mut self,
        generations: Sides<u64>,
        forget: bool,
        is_traced: bool,
    ) -> Option<&'static str> {
        let own = self.generation();
        let fits = |generation: u64| own > 0 && (generation == own || serial(generation) == serial(own) + 1);
        let Sides([local, remote]) = generations;
        let has_gone_on =
            is_traced && local.min(remote) >= own && serial(local).abs_diff(serial(remote)) <= 1;
        self.fits = generations.0.into_iter().all(fits);
        self.lacks_intent = self.fits && local != remote && self.number(UNRECORDED_RUN) == 0;
        let is_comparable =
            |ledger: &Ledger| ledger.algorithm() == self.algorithm || ledger.tree().totals().files == 0;
        let is_comparable = self.ledger.as_ref().is_none_or(is_comparable);
        self.trusted = !forget && (has_gone_on || self.fits) && is_comparable;
        self.is_new = own == 0 && generations.0 == [0; 2] && !self.is_damaged();
        (self.advanced, self.corrected, self.notes) = (false, false, Notes::new());
        let stored = self.ledger.as_ref().filter(|_| self.trusted);
        self.tree = stored.map_or_else(Node::empty, |ledger| ledger.tree().clone());
        let highest = generations.0.into_iter().fold(own, u64::max).min(1 << 62);
        // A first sync skips a serial, so that a crash before the save cannot revive the old tree.
        self.next =
            if self.trusted { successor(own).max(highest + 1) } else { successor(successor(highest)) };
        match own {
            _ if self.trusted => None,
            _ if forget => Some("you gave --merge"),
            _ if !is_comparable => Some("the saved state has fingerprints of another hash"),
            0 if self.is_damaged() => Some("the saved state is damaged"),
            0 => Some("there is no saved state for these two folders"),
            _ => {
                Some("one side does not match the saved state, perhaps because it was restored from a backup")
            }
        }
    }

    pub(crate) fn generation(&self) -> u64 {
        self.number("generation")
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.generation() > 0
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.ledger.as_ref().is_some_and(Ledger::is_damaged)
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.trusted
    }

    pub(super) fn is_new(&self) -> bool {
        self.is_new && !self.trusted
    }

    pub(super) fn correct(&mut self, tree: Entry) {
        self.corrected |= !self.tree.same(&tree);
        self.tree = tree;
    }

    /// Whether the tree knows of deliveries that the stored one does not.
    pub(crate) fn has_advanced(&self) -> bool {
        self.advanced
    }

    pub(crate) fn advance(&mut self, tree: Entry) {
        self.advanced |= !Rc::ptr_eq(&self.tree, &tree) && !self.tree.same(&tree);
        self.tree = tree;
    }

    /// A number above that of every run of this pair, and above `last_in_history`. The histories
    /// have a say because this state may have been restored from a backup.
    pub(crate) fn fresh_number(&self, last_in_history: u64) -> u64 {
        serial(self.next).max(last_in_history.max(self.last_change()).saturating_add(1))
    }

    /// The number of a sync that begins now. One that dies before it saves shares its number with
    /// the sync that finishes its work, so that `--undo` covers both.
    pub(crate) fn next_run(&self, last_in_history: u64) -> u64 {
        match self.number(UNRECORDED_RUN) {
            number if self.trusted && number > 0 && number >= last_in_history => number,
            _ => self.fresh_number(last_in_history),
        }
    }

    /// The notes of intent that stand.
    pub(crate) fn intent(&self) -> impl Iterator<Item = (String, String)> {
        self.ledger
            .iter()
            .flat_map(|ledger| ledger.notes_under(INTENT))
            .map(|(key, proof)| (key.into(), proof.into()))
    }

    /// Without these notes a conflict may be reported needlessly, so failing to save them is no error.
    pub(crate) fn add_intent(&mut self, notes: Notes, run: u64) {
        let Some(ledger) = self.ledger.as_mut().filter(|_| !notes.is_empty()) else { return };
        let _ = ledger.update(|contents| {
            if contents.notes.len() > MAX_INTENT {
                contents.notes.retain(|key, _| !key.starts_with(INTENT));
            }
            contents.notes.extend(notes.into_iter().map(|(key, proof)| (format!("{INTENT}{key}"), proof)));
            contents.notes.insert(UNRECORDED_RUN.into(), run.to_string());
            Ok(())
        });
    }

    /// What the histories of both sides call a run.
    pub(crate) fn run_id(&self, run: u64) -> String {
        format!("{}-{run}", &self.key[..6])
    }

    /// The number of a sync, a restore or an undo, if it is this pair's.
    pub(crate) fn run_number(&self, id: &str) -> Option<u64> {
        Run::pair_and_number(id).filter(|(pair, _)| self.key.starts_with(pair)).map(|(_, number)| number)
    }

    /// The number of the last run that changed a tree.
    pub(crate) fn last_change(&self) -> u64 {
        self.number("changed")
    }

    /// A fresh generation under which to save `tree`, unless it is saved already.
    pub(crate) fn generation_for(&mut self, tree: &Entry, anyway: bool) -> Option<u64> {
        let is_due = anyway
            || !self.trusted
            || self.advanced
            || self.corrected
            // Or a much later sync would share that run's number.
            || self.number(UNRECORDED_RUN) > 0
            || self.properties.has_news
            || !self.tree.same(tree);

        if is_due { self.fresh_generation() } else { None }
    }

    /// Uses up a generation. There is none without the lock.
    pub(super) fn fresh_generation(&mut self) -> Option<u64> {
        self.upcoming_generation().inspect(|_| self.next += 1)
    }

    /// What [`Self::fresh_generation`] will give.
    pub(super) fn upcoming_generation(&self) -> Option<u64> {
        self.lock.is_some().then_some(self.next)
    }

    /// Once both replicas have noted `generation`. `changed` is the run, if it changed a tree. Of the
    /// notes of intent, only those stay that it `keeps`.
    pub(crate) fn save(
        &mut self,
        tree: Entry,
        generation: u64,
        changed: Option<u64>,
        keeps: impl Fn(&str) -> bool,
    ) -> Result<(), Problem> {
        let ledger = self.ledger.as_mut().ok_or_else(|| Problem::failed("the saved state was not read"))?;
        ledger.update(|contents| {
            contents.tree = tree.clone();
            contents.set_algorithm(self.algorithm);
            contents
                .notes
                .retain(|key, _| key.strip_prefix(INTENT).is_none_or(|key| self.trusted && keeps(key)));
            contents.notes.remove(UNRECORDED_RUN);
            contents.notes.append(&mut self.notes);
            if self.properties.has_news || contents.notes.contains_key(WITH_PROPERTIES) {
                contents.notes.insert(WITH_PROPERTIES.into(), generation.to_string());
            }
            contents.notes.insert(Ledger::DIGEST.into(), tree.digest().unwrap_or_default().to_string());
            contents.notes.insert("generation".into(), generation.to_string());
            contents.notes.extend(changed.map(|run| ("changed".into(), run.to_string())));
            Ok(())
        })?;
        (self.tree, self.trusted, self.advanced, self.next) = (tree, true, false, successor(generation));
        self.corrected = false;
        self.properties.save(&self.remote_id)
    }
}

fn serial(generation: u64) -> u64 {
    generation >> ATTEMPT_BITS
}

fn successor(generation: u64) -> u64 {
    (serial(generation) + 1) << ATTEMPT_BITS
}
