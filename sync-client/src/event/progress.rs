//! How far a run has come.

use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

#[derive(Default)]
pub(crate) enum Phase {
    #[default]
    Idle,
    /// With the count of entries so far.
    Scanning(Rc<Cell<u64>>),
    /// Going through a known number of files and bytes.
    Working(&'static str, u64, u64),
}

/// Written by the run, and read by whoever shows it.
#[derive(Default)]
pub(crate) struct Progress {
    pub phase: RefCell<Phase>,
    /// When the phase began, and when the last idle one ended.
    pub began: Cell<Duration>,
    pub busy_since: Cell<Duration>,
    /// The files and bytes of this phase so far.
    pub done: Cell<(u64, u64)>,
}

impl Progress {
    pub(crate) fn set_phase(&self, phase: Phase) {
        if matches!(self.phase.replace(phase), Phase::Idle) {
            self.busy_since.set(turn::now());
        }
        self.began.set(turn::now());
        self.done.set((0, 0));
    }

    pub(crate) fn begin(&self, verb: &'static str, files: u64, bytes: u64) {
        self.set_phase(Phase::Working(verb, files, bytes));
    }

    pub(crate) fn advance(&self, files: u64, bytes: u64) {
        self.done.update(|done| (done.0 + files, done.1.saturating_add(bytes)));
    }

    pub(crate) fn is_idle(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Idle)
    }
}

/// [`Progress`] at one moment, for another process. A scan does not know its totals, which are then 0.
#[derive(Clone, PartialEq)]
pub(crate) struct Extent {
    pub phase: String,
    /// Files and bytes.
    pub done: (u64, u64),
    pub total: (u64, u64),
}

impl Extent {
    pub(crate) fn of(progress: &Progress) -> Option<Self> {
        let (phase, done, total) = match &*progress.phase.borrow() {
            Phase::Idle | Phase::Working(_, 0, 0) => return None,
            Phase::Scanning(seen) => ("scanning", (seen.get(), 0), (0, 0)),
            Phase::Working(verb, files, bytes) => (*verb, progress.done.get(), (*files, *bytes)),
        };
        Some(Self { phase: phase.into(), done, total })
    }

    pub(crate) fn to_json(&self) -> Value {
        let Self { phase, done, total } = self;
        json!({"phase": phase, "files": done.0, "bytes": done.1, "total_files": total.0, "total_bytes": total.1})
    }

    pub(crate) fn from_json(object: &Value) -> Option<Self> {
        let two = |files: &str, bytes: &str| object[files].as_u64().zip(object[bytes].as_u64());
        Some(Self {
            phase: object["phase"].as_str()?.into(),
            done: two("files", "bytes")?,
            total: two("total_files", "total_bytes")?,
        })
    }
}
