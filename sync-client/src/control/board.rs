//! What a watch and its callers tell each other. The watch writes what it is doing, and they what they want.

use super::wire::Report;
use crate::event::Event;
use crate::event::progress::Extent;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::event::watch::{Activity, Verdict, WatchState};
use replica::Linux;
use replica::disk::Disk;
use state::{Cause, Problem};
use std::cell::{Cell, RefCell};
use std::time::Duration;

/// A run gets this long to end by itself before it is stopped for a pause or a borrower.
const GRACE: Duration = Duration::from_secs(1);

/// The loop's clock stands still while the machine sleeps, so a timed pause looks at the calendar this often.
const CALENDAR: Duration = Duration::from_secs(60);

fn clock() -> i64 {
    Linux.now().unix()
}

#[derive(Clone, Copy)]
struct Pause {
    since: i64,
    /// By the loop's clock, and by the calendar.
    until: Option<(Duration, i64)>,
}

struct Borrower {
    ticket: u64,
    process: u64,
    /// Its `--before` must not run beside the watch's `--after`, which would undo it.
    has_commands: bool,
}

pub(crate) struct Board<'a> {
    ui: &'a Ui,
    /// Whether the watch is connected or connecting, and so may change something.
    has_pair: Cell<bool>,
    busy_since: Cell<Option<i64>>,
    idle_since: Cell<i64>,
    trouble: RefCell<Option<(Problem, i64)>>,
    pause: Cell<Option<Pause>>,
    /// In the order in which they came.
    borrowers: RefCell<Vec<Borrower>>,
    /// The ticket and the process of the one that has the pair.
    lent_to: Cell<Option<(u64, u64)>>,
    /// When the run at hand is to be stopped. Once that time has come, there is no way back.
    stop_at: Cell<Option<Duration>>,
    tickets: Cell<u64>,
    /// The last ticket that wants a fresh look, the last that the run at hand serves, and the last answered.
    wanted: Cell<u64>,
    served: Cell<u64>,
    answered: RefCell<(u64, Option<Verdict>)>,
    /// Counts the changes that are worth telling.
    revision: Cell<u64>,
}

/// A place among the borrowers.
pub(super) struct Claim<'a> {
    board: &'a Board<'a>,
    ticket: u64,
}

/// The watch's side.
impl<'a> Board<'a> {
    pub(crate) fn new(ui: &'a Ui) -> Self {
        Self {
            ui,
            has_pair: Cell::default(),
            busy_since: Cell::new(Some(clock())),
            idle_since: Cell::new(clock()),
            trouble: RefCell::default(),
            pause: Cell::default(),
            borrowers: RefCell::default(),
            lent_to: Cell::default(),
            stop_at: Cell::default(),
            tickets: Cell::default(),
            wanted: Cell::default(),
            served: Cell::default(),
            answered: RefCell::default(),
            revision: Cell::default(),
        }
    }

    fn touch(&self) {
        self.revision.update(|revision| revision + 1);
    }

    /// Whether the watch has to keep away from the pair.
    pub(crate) fn is_barred(&self) -> bool {
        self.pause.get().is_some() || !self.borrowers.borrow().is_empty()
    }

    pub(crate) fn take_pair(&self) {
        self.has_pair.set(true);
        self.stop_at.set(None);
        self.begin();
    }

    /// Whether the watch has to let go of the pair now.
    pub(crate) fn must_yield(&self) -> bool {
        let is_due = self.stop_at.get().is_some_and(turn::reached);
        if !is_due {
            let grace = if self.busy_since.get().is_some() { GRACE } else { Duration::ZERO };
            let earliest = self.stop_at.get().unwrap_or(Duration::MAX).min(turn::now() + grace);
            self.stop_at.set(self.is_barred().then_some(earliest));
        }
        self.ui.is_yielding.set(self.stop_at.get().is_some_and(turn::reached));
        self.ui.is_yielding.get()
    }

    /// Gives whether that was for a pause or a borrower.
    pub(crate) fn leave_pair(&self) -> bool {
        self.has_pair.set(false);
        self.touch();
        self.ui.is_yielding.take()
    }

    pub(crate) fn is_look_wanted(&self) -> bool {
        self.wanted.get() > self.served.get()
    }

    /// A run begins. Gives whether someone waits for it to look at everything.
    pub(crate) fn begin(&self) -> bool {
        self.busy_since.update(|since| since.or(Some(clock())));
        self.touch();
        self.served.set(self.wanted.get());
        self.served.get() > self.answered.borrow().0
    }

    /// The run has ended, or could not start.
    pub(crate) fn end(&self, result: Result<&Summary, &Problem>) {
        let before = self.trouble.take();
        let began = self.busy_since.take();
        // A poll that finds nothing does not end the rest.
        if before.is_some()
            || began.is_some_and(|began| clock() > began + 1)
            || result.is_ok_and(|summary| summary.has_news)
        {
            self.idle_since.set(clock());
        }
        let verdict = match result {
            Ok(summary) => Some(Verdict {
                conflicts: summary.conflicts.len() as u64,
                errors: summary.errors,
                first_error: summary.first_error.clone(),
            }),
            Err(problem) => {
                let same = before.filter(|(earlier, _)| earlier.cause == problem.cause);
                self.trouble.replace(Some((problem.clone(), same.map_or_else(clock, |(_, since)| since))));
                None
            }
        };
        // Whoever waits for a watch that is offline goes on waiting.
        if !result.is_err_and(|problem| problem.cause == Cause::Lost) {
            self.answered.replace((self.served.get(), verdict));
        }
        self.touch();
    }
}

/// The callers' side.
impl<'a> Board<'a> {
    pub(super) fn revision(&self) -> u64 {
        self.revision.get()
    }

    pub(super) fn has_pair(&self) -> bool {
        self.has_pair.get()
    }

    pub(super) fn is_working(&self) -> bool {
        (self.busy_since.get().is_some() && self.has_pair()) || self.has_command()
    }

    pub(super) fn has_command(&self) -> bool {
        self.ui.running_hook().is_some()
    }

    fn say(&self, text: &str) {
        self.touch();
        self.ui.report(Event::Remark(text));
    }

    fn ticket(&self) -> u64 {
        self.tickets.update(|last| last + 1);
        self.tickets.get()
    }

    /// What stood in the way may be gone, so it counts for nothing until the watch has looked again.
    fn start_afresh(&self) {
        self.trouble.take();
        self.busy_since.set(Some(clock()));
        self.idle_since.set(clock());
        self.touch();
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pause.get().is_some()
    }

    pub(super) fn pause(&self, span: Option<Duration>) {
        let since = self.pause.get().map_or_else(clock, |pause| pause.since);
        let until = span.map(|span| (turn::now() + span, clock() + span.as_secs_f64().ceil() as i64));
        self.pause.set(Some(Pause { since, until }));
        self.say("paused on request; --resume goes on");
    }

    pub(super) fn is_pause_over(&self) -> bool {
        let Some((end, date)) = self.pause.get().and_then(|pause| pause.until) else { return false };
        turn::reached(end.min(turn::now() + CALENDAR)) || clock() > date
    }

    pub(super) fn resume(&self) {
        if self.pause.take().is_some() {
            self.start_afresh();
            self.say("resumed");
        }
        self.want_look();
    }

    /// Gives a ticket for [`Self::answer`].
    pub(super) fn want_look(&self) -> u64 {
        self.wanted.set(self.ticket());
        self.wanted.get()
    }

    /// How a run went that began after `ticket` was given. The inner `None` is a run that was held.
    pub(super) fn answer(&self, ticket: u64) -> Option<Option<Verdict>> {
        let (answered, verdict) = &*self.answered.borrow();
        (*answered >= ticket).then(|| verdict.clone())
    }

    pub(super) fn claim(&'a self, process: u64, has_commands: bool) -> Claim<'a> {
        let ticket = self.ticket();
        self.borrowers.borrow_mut().push(Borrower { ticket, process, has_commands });
        self.say(&format!("making way for process {process}"));
        Claim { board: self, ticket }
    }

    pub(super) fn report(&self) -> Report {
        let base = self.ui.base.borrow().clone();
        Report { state: self.state(), base, is_final: false, verdict: None }
    }

    fn state(&self) -> WatchState {
        let state = |activity, since| WatchState {
            since: Some(since),
            ..WatchState::new(std::process::id().into(), activity)
        };
        let busy = || state(Activity::Syncing, self.busy_since.get().unwrap_or(self.idle_since.get()));
        let command = self.ui.running_hook().map(|flag| format!("its {flag} command is running"));
        let borrower = self
            .lent_to
            .get()
            .map(|(_, process)| format!("process {process} has the pair for a run of its own"));
        if let Some(pause) = self.pause.get().filter(|_| !self.has_pair()) {
            return WatchState {
                reason: borrower.or(command),
                until: pause.until.map(|(_, end)| end),
                ..state(Activity::Paused, pause.since)
            };
        }
        if borrower.is_some() {
            return WatchState { reason: borrower, ..busy() };
        }
        let progress = Extent::of(&self.ui.progress).filter(|_| self.is_working() && self.has_pair());
        // Trying again is not syncing yet.
        let is_copying = progress.as_ref().is_some_and(|progress| progress.phase == "copying");
        match &*self.trouble.borrow() {
            Some((problem, since)) if !is_copying => {
                let activity = if problem.cause == Cause::Lost { Activity::Offline } else { Activity::Held };
                WatchState { reason: Some(problem.text.clone()), ..state(activity, *since) }
            }
            _ if self.busy_since.get().is_some() => WatchState { progress, reason: command, ..busy() },
            _ => state(Activity::Idle, self.idle_since.get()),
        }
    }
}

impl Claim<'_> {
    /// Takes the pair if it is free and this is the next borrower. Gives whether it has it.
    pub(super) fn take(&self) -> bool {
        let board = self.board;
        if !board.has_pair() && board.lent_to.get().is_none() {
            let borrowers = board.borrowers.borrow();
            let next = borrowers.iter().find(|borrower| !(borrower.has_commands && board.has_command()));
            if let Some(own) = next.filter(|next| next.ticket == self.ticket) {
                board.lent_to.set(Some((own.ticket, own.process)));
                board.touch();
            }
        }
        self.is_granted()
    }

    fn is_granted(&self) -> bool {
        self.board.lent_to.get().is_some_and(|(ticket, _)| ticket == self.ticket)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if self.is_granted() {
            self.board.lent_to.set(None);
            self.board.start_afresh();
            self.board.want_look();
        }
        self.board.borrowers.borrow_mut().retain(|borrower| borrower.ticket != self.ticket);
        self.board.touch();
    }
}
