//! Reaching the storage of a vault, or of one of its copies.

use super::served_storage::ServedStorage;
use super::{Roots, with_channel};
use crate::context::Context;
use crate::job::Job;
use crate::target::Target;
use replica::{Options, Replica};
use s3::Bucket;
use state::Problem;
use storage::{Folder, Storage};

/// Connects to the job's remote root as a storage, hands that to `work`, and disconnects.
pub(crate) async fn with_storage<T>(
    context: &Context,
    job: &Job,
    work: impl AsyncFnOnce(&dyn Storage) -> Result<T, Problem>,
) -> Result<T, Problem> {
    match &job.target {
        Target::Folder(path) => {
            let located = Replica::new(&context.home, path, Options::default())?;
            work(&Folder::new(context.home.disk.clone(), located.path())).await
        }
        Target::Bucket(address) => {
            let bucket = Bucket::new(&context.reactor, address, job.timeout, job.rate)?;
            turn::unless(super::overdue(), work(&bucket)).await.unwrap_or_else(|| Err(Problem::stopped()))
        }
        Target::Server { .. } | Target::Peer(_) | Target::Shell { .. } => {
            let roots = Roots { local: &job.local, sibling: None };
            with_channel(context, job, roots, async |channel| {
                work(&ServedStorage::choose(channel, &job.share).await?).await
            })
            .await
        }
    }
}
