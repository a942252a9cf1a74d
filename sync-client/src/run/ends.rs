//! The two ends of a pair, and what is always done to both at once.

use crate::event::progress::Phase;
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::peer::exchange::{Exchange, Outcome, Steps, Stretch};
use crate::peer::{Peer, RemoteRoot, Request, Scan};
use replica::{Opened, Scope, Store, Terms, View, Wake};
use state::lineage::Meeting;
use state::{Cause, Digest, Entry, Guard, Mode, Problem, RelPath, Side, Sides};
use std::cell::RefCell;

pub(crate) struct Ends<'a> {
    pub job: &'a Job,
    pub ui: &'a Ui,
    pub home: Store,
    pub local: View,
    pub remote: Box<dyn Peer + 'a>,
    /// Set if the local side is to be watched.
    pub wake: Option<Wake>,
    /// The properties that the run at hand carries: those of the job, as far as the peer can.
    pub carried: state::properties::Selection,
    /// What the lineages have told each other in this round.
    pub meeting: Option<Meeting>,
}

/// Both roots, once they are open.
pub(crate) struct OpenRoots {
    pub sides: Sides<Opened>,
    /// The scope with the rules of both.
    pub scope: Scope,
    pub modeless: Sides<bool>,
    /// Whether their states are in different algorithms.
    pub is_mixed: bool,
    /// The highest run number in either history.
    pub last_run: u64,
}

/// A file that could not be read.
pub(crate) type Unread = (Side, RelPath, Problem);

pub(crate) fn nested() -> Problem {
    Problem::failed(
        "both roots are the same folder, or one lies inside the other. Nothing was changed. Pick two separate folders",
    )
}

impl Ends<'_> {
    /// The terms for one side, whose partner's root has this mode.
    pub(crate) fn terms(&self, partner_mode: Mode) -> Terms {
        let mut terms = self.job.terms.clone();
        terms.partner_mode = partner_mode;
        terms.sticky = self.remote.abilities().sticky;
        terms.restoring = !matches!(self.job.task, Task::Sync);
        (terms.undoes_moves, terms.tells_inheritance) = (true, true);
        terms
    }

    /// Opens both roots under the rules of both. The remote side then starts on `scan`.
    pub(crate) async fn open(&mut self, scope: &Scope, scan: Scan) -> Result<OpenRoots, Problem> {
        let mut scope = scope.clone();
        scope.rules.extend(self.local.replica().rules()?);
        self.local.check(&scope)?;
        let own_mode = self.local.replica().mode();
        let terms = self.terms(own_mode);
        self.carried = self.job.carried.within(self.remote.abilities().properties);
        self.local.carry(&self.carried);
        self.remote.begin(Request { scope: &scope, terms: &terms, carried: &self.carried, scan }).await?;
        // Reading the index takes a while, which the other side can use.
        turn::pause().await;
        // Only a root that has yet to be made needs to wait for its partner's mode.
        let partner_mode = if own_mode.is_none() { self.remote.root().await?.mode } else { None };
        self.local.set_terms(self.terms(partner_mode));
        let local = self.local.open(&scope)?;
        let own = self.local.own_algorithm();
        self.remote.meet(&local.id, own).await?;
        // The other side cannot scan before it has that.
        turn::pause().await;
        let RemoteRoot { opened: remote, last_run, hashing, is_modeless, .. } = self.remote.root().await?;
        self.local.set_algorithm(hashing.with(own))?;

        let holds = |outer: &Opened, inner: &Opened| {
            outer.ancestry.first().is_some_and(|root| inner.ancestry.contains(root))
        };
        if holds(&local, &remote) || holds(&remote, &local) {
            return Err(nested());
        }
        scope.rules.extend(remote.rules.clone().filter(|rules| !scope.rules.contains(rules)));
        self.local.adopt(&scope)?;
        Ok(OpenRoots {
            sides: Sides([local, remote]),
            scope,
            modeless: Sides([self.local.is_modeless(), is_modeless]),
            is_mixed: !hashing.suits(own),
            last_run: last_run.max(self.local.last_run()),
        })
    }

    /// A file of at most a mebibyte.
    pub(crate) async fn read(&mut self, side: Side, path: &RelPath) -> Result<Vec<u8>, Problem> {
        match side {
            Side::Local => self.local.reader().bytes(path).await,
            Side::Remote => self.remote.read(path).await,
        }
    }

    /// Fills in the fingerprints at `paths`, and gives those that could not be had.
    pub(crate) async fn fingerprint(
        &mut self,
        trees: &Sides<Entry>,
        paths: Sides<Vec<RelPath>>,
    ) -> Result<Vec<Unread>, Problem> {
        let progress = &self.ui.progress;
        let size = |side: Side, path: &RelPath| trees[side].at(path).map_or(0, |entry| entry.totals().bytes);
        let sizes =
            Side::BOTH.into_iter().flat_map(|side| paths[side].iter().map(move |path| size(side, path)));
        progress.begin(
            "reading",
            paths.0.iter().map(|paths| paths.len() as u64).sum(),
            sizes.fold(0, u64::saturating_add),
        );
        let failures = RefCell::new(Vec::new());
        let learn = |side: Side, path: &RelPath, result: Result<Digest, Problem>| {
            progress.advance(1, size(side, path));
            match (result, trees[side].at(path).and_then(|entry| entry.file())) {
                (Ok(fingerprint), Some(file)) => _ = file.learn(fingerprint),
                (Ok(_), None) => {}
                (Err(problem), _) => failures.borrow_mut().push((side, path.clone(), problem)),
            }
        };
        let mut reader = self.local.reader();
        let local = async {
            for path in &paths[Side::Local] {
                learn(Side::Local, path, reader.fingerprint(&path.clone().into()).await);
                turn::spend(10).await;
            }
            Ok(())
        };
        let mut learn_remote = |path: &RelPath, result| learn(Side::Remote, path, result);
        turn::both(self.remote.fingerprints(None, &paths[Side::Remote], &mut learn_remote), local).await?;
        Ok(failures.take())
    }

    /// Takes steps on both sides, and waits for their outcomes. True if some remain.
    pub(crate) async fn exchange(
        &mut self,
        steps: &mut Sides<Steps<'_>>,
        outcome: &mut Outcome,
        stretch: Stretch<'_>,
    ) -> Result<bool, Problem> {
        if !self.remote.abilities().writes {
            steps[Side::Remote] = Steps::none();
        }
        if steps.0.iter_mut().all(Steps::is_empty) || turn::stopping() {
            return Ok(false);
        }
        if !steps[Side::Local].is_empty() {
            self.local.begin_changes(stretch.run)?;
        }
        let exchange = Exchange::new(stretch, outcome, &self.ui.progress);
        if let Err(problem) = self.remote.exchange(&exchange, &mut self.local, steps).await {
            // What arrived whole need not be fetched again.
            self.local.cut_short();
            let _ = self.local.save(None).await;
            self.local.abort();
            return Err(problem);
        }
        Ok(!steps.0.iter_mut().all(Steps::is_empty))
    }

    /// Ends the job unless the user agrees to what `show` lists. `unchanged` says what then stands.
    pub(crate) async fn confirm(&mut self, unchanged: &str, show: impl FnOnce(&Ui)) -> Result<(), Problem> {
        if self.ui.confirm(show).await {
            return Ok(());
        }
        self.close().await?;
        Err(Problem::new(Cause::Stopped, format_args!("not confirmed; {unchanged}")))
    }

    /// The guard of either replica that is behind the last failure.
    pub(crate) fn take_guard(&mut self) -> Option<Guard> {
        self.local.take_guard().or(self.remote.take_guard())
    }

    /// Closes both roots.
    pub(crate) async fn close(&mut self) -> Result<(), Problem> {
        self.remote.end().await?;
        self.finish_closing().await
    }

    /// The same, where the remote side has been told already.
    pub(crate) async fn finish_closing(&mut self) -> Result<(), Problem> {
        let notices = self.local.finish().await;
        let remote_notices = self.remote.ended().await?;
        notices.iter().for_each(|notice| self.ui.alert(notice));
        // A peer that cannot store everything says so after every run.
        let say = if self.remote.abilities().exact { Ui::alert } else { Ui::notice };
        remote_notices.iter().for_each(|notice| say(self.ui, notice));
        self.ui.progress.set_phase(Phase::Idle);
        Ok(())
    }
}
