//! The places of a vault and of its copies.

use crate::context::Context;
use crate::job::Job;
use crate::reach::storage::with_storage;
use crate::target::Target;
use crate::tasks::root_name::{self, is_inside, is_same};
use state::{Cause, Problem};
use std::cell::Cell;
use std::fmt;
use std::path::Path;
use std::time::Duration;
use storage::{Name, Range, Storage};
use vault::Place;

/// A copy that does not answer within this time is away.
const PATIENCE: Duration = Duration::from_secs(4);
/// One that has to be found first has this much more.
const SEARCH_TIME: Duration = Duration::from_secs(3);

pub(crate) fn place_name(context: &Context, job: &Job) -> Result<String, Problem> {
    Ok(match &job.target {
        Target::Bucket(address) => s3::Bucket::new(&context.reactor, address, job.timeout, None)?.place(),
        target => root_name::canonical(&root_name::of_target(target, &job.share)),
    })
}

/// The job's remote root, as the device remembers vaults.
pub(crate) fn place(context: &Context, job: &Job) -> Result<Place, Problem> {
    Ok(Place::new(&context.home, &place_name(context, job)?))
}

/// A store that is to keep a copy.
pub(super) struct Copy {
    /// The job, with this as its remote root.
    job: Job,
    pub place: Place,
}

impl fmt::Display for Copy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the copy at {}", self.job.target)
    }
}

impl Copy {
    pub(super) fn all(context: &Context, job: &Job, local: &Path) -> Result<Vec<Self>, Problem> {
        let (mut taken, mut copies) =
            (vec![root_name::of_folder(local), place_name(context, job)?], Vec::new());
        for (target, share) in job.vault.iter().flat_map(|options| &options.copies) {
            let job = Job {
                target: target.clone(),
                share: share.clone(),
                token: None,
                route: Default::default(),
                ..job.clone()
            };
            let own = place_name(context, &job)?;
            if taken[2..].contains(&own) {
                continue;
            }
            if taken
                .iter()
                .any(|other| is_same(other, &own) || is_inside(other, &own) || is_inside(&own, other))
            {
                return Err(Problem::failed(format_args!(
                    "the copy at {target} overlaps the synced folder, the vault or another copy. Nothing was changed"
                )));
            }
            copies.push(Self { place: Place::new(&context.home, &own), job });
            taken.push(own);
        }
        Ok(copies)
    }

    /// Connects, hands its storage to `work`, and disconnects.
    pub(super) async fn visit<T>(
        &self,
        context: &Context,
        work: impl AsyncFnOnce(&dyn Storage) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        // A desktop removes the mount point along with the stick.
        if let Target::Folder(path) = &self.job.target
            && self.place.is_known()
            && !path.exists()
            && !std::path::absolute(path)?.parent().is_some_and(Path::exists)
        {
            return Err(Problem::new(Cause::Lost, "the folder above it is missing"));
        }
        // A disk has to spin up, and ssh may be asking for a password.
        let has_answered = Cell::new(matches!(self.job.target, Target::Folder(_) | Target::Shell { .. }));
        let silence = async {
            turn::sleep(if matches!(self.job.target, Target::Peer(_)) {
                PATIENCE + SEARCH_TIME
            } else {
                PATIENCE
            })
            .await;
            turn::until(|| !has_answered.get()).await;
        };
        let visit = with_storage(context, &self.job, async |storage| {
            storage.read(Name::Marker, Range { offset: 0, length: 1 }).await?;
            has_answered.set(true);
            work(storage).await
        });
        turn::unless(silence, visit)
            .await
            .unwrap_or_else(|| Err(Problem::new(Cause::Lost, "it does not answer")))
    }
}
