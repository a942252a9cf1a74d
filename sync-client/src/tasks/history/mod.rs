//! `--history`, `--restore` and `--undo`, over the histories of both sides.

mod compare;
mod latest;
mod log;
mod moment;
mod properties;
mod put_back;
pub(super) mod restore;
mod reverse;
mod select;
pub(super) mod show;
mod timeline;
mod undo;

use super::fetch::Wanted;
use crate::event::summary::Summary;
use crate::job::{At, Job, Restore};
use crate::peer::Scan;
use crate::run::Pair;
use crate::run::lock::Locking;
use crate::run::survey::Survey;
use replica::{Record, Scope};
use state::{Problem, RelPath, Side, Time};

impl Pair<'_> {
    /// Takes back the pair's last sync or restore, as `--undo` does.
    pub async fn undo(&mut self) -> Result<Summary, Problem> {
        undo::undo(self).await
    }

    /// Brings back what stood at `path` at `time`, as `--restore` with `--at` does. It goes to `to`
    /// in the roots if that is given, and otherwise in place.
    pub async fn restore_at(
        &mut self,
        path: &RelPath,
        time: Time,
        to: Option<&std::path::Path>,
    ) -> Result<Summary, Problem> {
        restore::restore(
            self,
            &Restore { path: path.clone(), at: Some(At::Time(time)), to: to.map(Into::into) },
        )
        .await
    }
}

/// The ignore rules hold for a restore too, or it would send what they keep back.
fn scope(job: &Job) -> Scope {
    let Scope { dry_run, gitignore, rules, .. } = job.scope.clone();
    Scope { dry_run, gitignore, rules, ..Scope::default() }
}

/// Scans both sides. A watch may hold the pair, and then it is the one to record what comes back.
async fn survey(pair: &mut Pair<'_>, scope: &Scope) -> Result<Survey, Problem> {
    let survey = pair
        .survey(scope, Scan::Everything, if scope.dry_run { Locking::Never } else { Locking::IfFree })
        .await?;
    // A first sync has guards of its own, and must stay one.
    if !pair.base.is_trusted() {
        pair.base.unlock();
    }
    Ok(survey)
}

/// The version that a record of `holder` keeps, for the path that it had.
fn version(holder: Side, Record { kept, .. }: &Record) -> Wanted {
    Wanted { holder, source: kept.source(), path: kept.path.clone(), entry: kept.entry.clone() }
}
