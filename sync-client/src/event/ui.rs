//! Where a run's events and questions go. It keeps the totals, and sees that a watch says a thing once.

use super::hooks::Hooks;
use super::line::{Line, Op};
use super::news::News;
use super::progress::{Phase, Progress};
use super::summary::Summary;
use super::way::{Route, Via};
use super::{Answer, Asker, Ending, Event, Front, Question};
use state::{Cause, Guard, Problem, RelPath};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

/// How many notices a watch remembers having given.
const REMEMBERED: usize = 1000;
/// How many changes of a run are noted for the page.
const NOTED: usize = 12;
/// How long a process that was told to stop waits for `--after`.
const LAST_WAIT: Duration = Duration::from_secs(3);

/// The user's end of a job. The default shows nothing and asks nothing.
#[derive(Default)]
pub struct Ui {
    fronts: Vec<Box<dyn Front>>,
    asker: Option<Box<dyn Asker>>,
    /// Whether each path gets a line, and not only the top of a new or deleted folder.
    pub(crate) lists_every_path: bool,
    /// Whether a conflict is left out once such a run has reported it, as for the mail of a cron job.
    pub(crate) hides_known_conflicts: bool,
    pub(crate) news: RefCell<News>,
    is_watch: bool,
    /// Set while the lines are those of a plan.
    is_proposing: Cell<bool>,
    /// Set while any job of this process waits for the answer to its plan.
    is_terminal_taken: Rc<Cell<bool>>,
    pub(crate) progress: Rc<Progress>,
    pub(crate) route: Rc<Route>,
    /// The way that the last summary has named.
    told_via: Cell<Option<Via>>,
    summary: RefCell<Summary>,
    /// Set while the lines, or the failure, are those that the user has just been asked about.
    is_repeating: Cell<bool>,
    /// The conflicts and errors of the last run and of this one.
    standing: RefCell<[BTreeSet<(Op, RelPath)>; 2]>,
    notices: RefCell<BTreeSet<String>>,
    has_run: Cell<bool>,
    paused: RefCell<Option<Cause>>,
    hooks: Option<Box<dyn Hooks>>,
    /// The first changes since they were last taken.
    changes: RefCell<Vec<Line>>,
    /// Set while a watch stops its run for a pause or another process. What that cuts short is no error.
    pub(crate) is_yielding: Cell<bool>,
    /// The key of the base that the job last had the lock of.
    pub(crate) base: RefCell<Option<String>>,
}

impl Ui {
    pub(crate) fn new(lists_every_path: bool, is_watch: bool) -> Self {
        Self { lists_every_path, is_watch, ..Self::default() }
    }

    pub(crate) fn add_front(&mut self, front: impl Front + 'static) {
        self.fronts.push(Box::new(front));
    }

    pub(crate) fn set_asker(&mut self, asker: impl Asker + 'static) {
        self.asker = Some(Box::new(asker));
    }

    pub(crate) fn set_hooks(&mut self, hooks: impl Hooks + 'static) {
        self.hooks = Some(Box::new(hooks));
    }

    pub(crate) fn hooks(&self) -> Option<&dyn Hooks> {
        self.hooks.as_deref()
    }

    pub(crate) fn running_hook(&self) -> Option<&'static str> {
        self.hooks()?.running()
    }

    /// Runs `--after` if it is owed, even for a run that was stopped.
    pub(crate) async fn after(&self, status: u8) {
        let Some(hooks) = self.hooks() else { return };
        let overdue = async {
            turn::until(turn::stopping).await;
            turn::sleep(LAST_WAIT).await;
        };
        turn::unless(overdue, hooks.after(status)).await;
    }

    pub(crate) fn take_changes(&self) -> Vec<Line> {
        self.changes.take()
    }

    /// Has jobs that run side by side ask one after another.
    pub(crate) fn take_turns(uis: &mut [Self]) {
        let shared = Rc::<Cell<bool>>::default();
        uis.iter_mut().for_each(|ui| ui.is_terminal_taken = shared.clone());
    }

    /// Runs a job, with the front ends' own work beside it.
    pub(crate) async fn beside<T>(&self, job: impl Future<Output = T>) -> T {
        let mut background = turn::Tasks::default();
        self.fronts.iter().for_each(|front| background.add(front.background()));
        let work = async {
            let result = job.await;
            turn::until(|| turn::stopping() || !self.fronts.iter().any(|front| front.is_busy())).await;
            result
        };
        let endless = async {
            background.finish().await;
            std::future::pending().await
        };
        turn::race(work, endless).await
    }

    pub(crate) fn report(&self, event: Event<'_>) {
        self.fronts.iter().for_each(|front| front.show(event));
    }

    /// Counts a line, and reports it unless the last run has.
    pub(crate) fn line(&self, line: Line) {
        if line.op == Op::Error && self.is_yielding.get() {
            return;
        }
        self.summary.borrow_mut().count(&line);
        if self.is_proposing.get() {
            return self.report(Event::Proposed(&line));
        }
        let is_known =
            line.op == Op::Conflict && self.is_old_news(&[b"conflict ", line.path.bytes()].concat());
        if line.op.stands() {
            let ([before, now], key) = (&mut *self.standing.borrow_mut(), (line.op, line.path.clone()));
            if now.insert(key.clone()) && before.contains(&key) {
                return;
            }
        } else if self.changes.borrow().len() < NOTED {
            self.changes.borrow_mut().push(line.clone());
        }
        self.summary.borrow_mut().has_news = true;
        self.report(Event::Line { line: &line, is_repeat: self.is_repeating.get() || is_known });
    }

    /// Whether an unattended run has said `thing` before, and this is one too.
    fn is_old_news(&self, thing: &[u8]) -> bool {
        let mut news = self.news.borrow_mut();
        let is_known = news.is_known(thing);
        if is_known || self.hides_known_conflicts {
            news.note(thing);
        }
        is_known && self.hides_known_conflicts
    }

    /// Ends the lines that say what was done.
    pub(crate) fn end_of_changes(&self) {
        self.is_repeating.set(false);
    }

    fn is_new(&self, text: &str) -> bool {
        let mut given = self.notices.borrow_mut();
        given.len() < REMEMBERED && given.insert(text.into())
    }

    /// Says something once that is neither a change nor a failure. If the pair's last run said it
    /// too, it is only a remark.
    pub(crate) fn notice(&self, text: &str) {
        if self.is_new(text) {
            let is_old = self.is_old_news(text.as_bytes());
            self.report(if is_old { Event::Remark(text) } else { Event::Notice(text) });
        }
    }

    /// A [`Self::notice`] of something that has just happened, and so is news even in the same words.
    pub(crate) fn alert(&self, text: &str) {
        if self.is_new(text) {
            self.report(Event::Notice(text));
        }
    }

    /// A [`Self::notice`] that `-q` leaves out.
    pub(crate) fn remark(&self, text: &str) {
        if self.is_new(text) {
            self.report(Event::Remark(text));
        }
    }

    pub(crate) fn settles_conflicts(&self) -> bool {
        self.asker.as_ref().is_some_and(|asker| asker.settles_conflicts())
    }

    /// A watch asks only before its first run: later, nobody may be looking.
    pub(crate) fn checks_first_sync(&self) -> bool {
        !self.has_run.get() && self.asker.as_ref().is_some_and(|asker| asker.checks_first_sync())
    }

    pub(crate) async fn ask(&self, question: Question<'_>) -> Option<Answer> {
        // The answer may change a plan that was shown.
        self.is_repeating.set(false);
        self.progress.set_phase(Phase::Idle);
        Some(self.asker.as_ref()?.ask(question).await)
    }

    /// Has `show` list what is planned, and asks whether to carry it out.
    pub(crate) async fn confirm(&self, show: impl FnOnce(&Self)) -> bool {
        self.propose(show, |planned| Question::Confirm(planned)).await
    }

    /// [`Self::confirm`] with a question of the caller's choice.
    pub(crate) async fn propose(
        &self,
        show: impl FnOnce(&Self),
        question: fn(&Summary) -> Question<'_>,
    ) -> bool {
        turn::until(|| !self.is_terminal_taken.replace(true)).await;
        let before = self.summary.take();
        self.is_proposing.set(true);
        show(self);
        self.is_proposing.set(false);
        let planned = self.summary.replace(before);
        let is_confirmed = self.ask(question(&planned)).await == Some(Answer::Yes);
        self.is_terminal_taken.set(false);
        // Our output would land in the middle of the next job's question.
        turn::pause().await;
        turn::until(|| !self.is_terminal_taken.get() || turn::stopping()).await;
        self.is_repeating.set(is_confirmed);
        is_confirmed
    }

    /// Asks whether to overrule a guard. `None` if nobody is there to be asked.
    pub(crate) async fn consent(&self, guard: Guard, problem: &Problem) -> Option<Answer> {
        if !self.asker.as_ref()?.overrules_guards() {
            return None;
        }
        let answer = self.ask(Question::Consent(guard, problem)).await;
        self.is_repeating.set(answer == Some(Answer::No));
        answer
    }

    pub(crate) fn begin_run(&self) {
        self.summary.take();
    }

    /// Reports that a job could not run, and gives the exit status.
    pub(crate) fn fail(&self, problem: &Problem) -> u8 {
        self.progress.set_phase(Phase::Idle);
        self.report(Event::Failed {
            problem,
            summary: &self.summary.take(),
            is_repeat: self.is_repeating.take(),
        });
        settings::COULD_NOT_RUN
    }

    /// Says, once for each kind of trouble, that a watch has to wait.
    pub(crate) fn pause(&self, problem: &Problem) {
        self.progress.set_phase(Phase::Idle);
        if self.paused.replace(Some(problem.cause)) != Some(problem.cause) {
            self.report(Event::Paused(problem));
        }
    }

    /// Says that a watch waits for another to end. Any trouble that comes after that is news.
    pub(crate) fn stand_by(&self, problem: &Problem) {
        self.progress.set_phase(Phase::Idle);
        self.paused.replace(Some(Cause::Stopped));
        self.report(Event::Paused(problem));
    }

    /// Reports the totals of a run. A watch does so only if something happened.
    pub(crate) fn end(&self, ending: Ending, dry_run: bool) -> Summary {
        if self.is_yielding.get() {
            return self.summary.take();
        }
        let [_, now] = self.standing.take();
        self.standing.replace([now, BTreeSet::new()]);
        let (mut summary, has_resumed) = (self.summary.take(), self.paused.take().is_some());
        summary.via = self.route.via.get();
        let has_moved = self.told_via.replace(summary.via) != summary.via;
        if has_resumed {
            self.report(Event::Notice("running again"));
        }
        let is_first = !self.has_run.replace(true);
        if !self.is_watch || summary.has_news || is_first || has_resumed || has_moved {
            self.report(Event::Ended { summary: &summary, ending, dry_run });
        }
        summary
    }
}
