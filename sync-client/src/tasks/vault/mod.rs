//! Jobs whose remote root is a vault.

mod passphrase;
mod prompt;
mod stores;
mod upkeep;

pub(super) use stores::{place, place_name};

use crate::context::Context;
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::peer::vault::{SharedVault, VaultPeer};
use crate::reach::storage::with_storage;
use crate::run::Pair;
use replica::{Replica, View};
use state::Problem;
use std::rc::Rc;
use storage::Storage;
use stores::Copy;
use upkeep::Upkeep;
use vault::{Access, Asking, Consent, Vault};

/// Opens the job's vault, hands the pair to `work`, and disconnects.
pub(super) async fn with_pair<T>(
    context: &Context,
    job: &Job,
    ui: &Ui,
    local: &Rc<Replica>,
    work: impl AsyncFnOnce(Pair<'_>) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let copies = Copy::all(context, job, local.path())?;
    if matches!(job.task, Task::Sync) && !local.is_known() {
        // No vault is made for a local root that is going to be refused.
        View::new(local).check(&job.scope)?;
    }
    with_storage(context, job, async |storage| {
        let vault = SharedVault::new(open(context, job, ui, storage).await?);
        let mut pair = Pair::new(
            Box::new(VaultPeer::new(&vault, job, storage.is_writable())),
            &context.home,
            local,
            job,
            ui,
        );
        pair.chores = Some(Box::new(Upkeep::new((context, job, ui), vault, storage, local, copies)?));
        work(pair).await
    })
    .await
}

/// `None` in the dry run of a sync that would make the vault.
async fn open<'a>(
    context: &Context,
    job: &Job,
    ui: &Ui,
    storage: &'a dyn Storage,
) -> Result<Option<Vault<'a>>, Problem> {
    let mut access = Access::default();
    access.dry_run = job.scope.dry_run;
    access.create = matches!(job.task, Task::Sync);
    access.merge = job.scope.merge;
    access.repair = job.repair;
    let Some(vault) = unlock(context, job, storage, access).await? else {
        if !access.create {
            return Err(Problem::failed(format_args!(
                "there is no vault at {}; a first sync with --vault makes one",
                job.target
            )));
        }
        ui.remark(&format!("there is no vault at {} yet; a first sync makes one", job.target));
        return Ok(None);
    };
    vault.show_recovery_key(|key| {
        ui.alert(&format!(
            "made a vault at {}. Its recovery key opens it in place of the passphrase, and is shown only this once. \
             Keep it away from this machine: without either of the two, nobody can read the vault",
            job.target
        ));
        ui.alert(&format!("recovery key: {key}"));
    })?;
    Ok(Some(vault))
}

/// Opening cannot wait for the user. So it is given up if it wants a passphrase, and begun again with one.
async fn unlock<'a>(
    context: &Context,
    job: &Job,
    storage: &'a dyn Storage,
    access: Access,
) -> Result<Option<Vault<'a>>, Problem> {
    let (place, mut given) = (place(context, job)?, None::<(Asking, Vec<u8>)>);
    loop {
        let mut wanted = None;
        let mut ask = |asking| match &given {
            // If another device has made the vault meanwhile, the new passphrase is tried on that.
            Some((purpose, passphrase)) if *purpose == asking || *purpose == Asking::New => {
                Ok(passphrase.clone())
            }
            _ => {
                wanted = Some(asking);
                Err(Problem::stopped())
            }
        };
        let opened = Vault::open(storage, &place, access, &mut ask).await;
        let Some(asking) = wanted else { return opened };
        given = Some((asking, passphrase::get(context, job, asking).await?));
    }
}

/// `--change-passphrase`, for the vault and for each copy that can be reached.
pub(super) async fn change_passphrase(context: &Context, job: &Job, ui: &Ui) -> Result<(), Problem> {
    let copies = Copy::all(context, job, &job.local)?;
    with_storage(context, job, async |storage| {
        let Some(mut vault) = open(context, job, ui, storage).await? else { return Ok(()) };
        vault.begin(Consent::None).await?;
        if job.scope.dry_run {
            ui.remark("the passphrase would be changed");
            return Ok(());
        }
        vault.change_passphrase(&passphrase::replacement(job).await?).await?;
        ui.remark("the passphrase is changed. The recovery key stays the same, and devices that have the vault open need nothing");
        for copy in &copies {
            let updated = copy.visit(context, async |storage| vault.update_copy(storage, &copy.place, false, &|_| {}).await).await;
            if let Err(problem) = updated {
                ui.alert(&format!("warning: the old passphrase opens {copy} until that has caught up: {problem}"));
            }
        }
        Ok(())
    })
    .await
}
