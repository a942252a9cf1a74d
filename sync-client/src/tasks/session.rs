//! From a job to a connected pair, and back.

use super::vault;
use crate::context::Context;
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::reach::{Roots, with_channel};
use crate::run::ends::nested;
use crate::run::{Halt, Pair};
use crate::target::Target;
use replica::{Options, Replica};
use state::text::printable;
use state::{Cause, Problem};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

/// Connects, hands the pair to `work`, and disconnects.
pub(super) async fn with_pair<T>(
    context: &Context,
    job: &Job,
    ui: &Ui,
    work: impl AsyncFnOnce(&mut Pair<'_>) -> Result<T, Halt>,
) -> Result<T, Halt> {
    let other = match &job.target {
        Target::Folder(path) => Some(Replica::new(&context.home, path, Options::default())?),
        _ => None,
    };
    let sibling = other.as_ref().map(|other| other.path());
    let options = Options {
        retention: job.retention,
        quota: None,
        sibling: sibling.filter(|_| job.vault.is_none()).map(Into::into),
    };
    let replica = Replica::new(&context.home, &job.local, options)?;
    if let Some(sibling) = sibling.filter(|_| !matches!(job.task, Task::List(_))) {
        check_local_pair(replica.path(), sibling)?;
    }
    let is_new =
        |root: &&Rc<Replica>| !root.is_known() && !root.path().exists() && matches!(job.task, Task::Sync);
    let new_root = other.iter().filter(|_| job.vault.is_none()).chain([&replica]).find(is_new);
    let mut guard = None;
    let use_pair = async |mut pair: Pair<'_>| {
        if job.watch && job.poll.is_none() {
            pair.ends.wake = Some(context.reactor.waker());
        }
        if let Some(root) = new_root {
            let similar = settings::similar_folder(root.path()).filter(|name| {
                *name != replica.name() && other.as_ref().is_none_or(|other| *name != other.name())
            });
            let hint = similar.map(|name| format!(". Did you mean {name}?")).unwrap_or_default();
            ui.remark(&format!("{} does not exist yet; a first sync creates it{hint}", root.name()));
        }
        work(&mut pair).await.map_err(|halt| {
            guard = halt.guard.or(pair.ends.take_guard()).filter(|_| halt.problem.cause == Cause::Refused);
            halt.problem
        })
    };
    let connected = async {
        if job.vault.is_some() {
            return vault::with_pair(context, job, ui, &replica, use_pair).await;
        }
        vault::place(context, job)?.refuse_plain_sync()?;
        let roots = Roots { local: replica.path(), sibling };
        with_channel(context, job, roots, async |channel| {
            use_pair(Pair::connect(channel, &context.home, &replica, job, ui).await?).await
        })
        .await
    };
    connected.await.map_err(|problem| Halt { guard, ..problem.into() })
}

/// What can be refused before either root is created.
fn check_local_pair(local: &Path, remote: &Path) -> Result<(), Problem> {
    if local.starts_with(remote) || remote.starts_with(local) {
        return Err(nested());
    }
    let name = |path: &Path| printable(path.as_os_str().as_bytes());
    if !local.exists() && !remote.exists() {
        return Err(Problem::refused(format_args!(
            "neither {} nor {} exists. Nothing was changed",
            name(local),
            name(remote)
        )));
    }
    Ok(())
}
