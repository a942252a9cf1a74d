//! Taking steps on both sides, where one is a vault.

use crate::job::Job;
use crate::peer::exchange::{Exchange, Steps};
use replica::{Piece, View};
use state::{Problem, Side, Sides, Step};
use vault::{Batch, Vault};

impl Exchange<'_> {
    /// The local steps come first, since they read the vault as it was before the others.
    pub(super) async fn through_vault(
        &self,
        vault: &mut Vault<'_>,
        (job, local_id): (&Job, &str),
        local: &mut View,
        Sides([imports, exports]): &mut Sides<Steps<'_>>,
    ) -> Result<(), Problem> {
        let mut reader = local.reader();
        while let Some(step) = self.next(imports) {
            let (path, mut download) = (step.path().clone(), None);
            if let Some((_, source)) = step.transfer() {
                let download = download.insert(vault.download(source).await?);
                if !self.stretch.whole_files {
                    let delta = job.deltas && matches!(step, Step::Write { replace: true, .. });
                    vault.economize(download, &mut reader, &path, delta).await;
                }
            }
            let next = async || {
                let piece = vault.next_piece(download.as_mut().ok_or_else(Problem::changed)?).await?;
                self.observe(&path, &piece, None);
                Ok(piece)
            };
            local.wish(self.wish(Side::Local, &step));
            local.apply(step, next).await?;
            self.conclude_local(local);
        }
        local.commit().await;
        self.conclude_local(local);

        while !exports.is_empty() {
            let mut batch = Batch::new(self.stretch.run, local_id);
            while !batch.is_large()
                && let Some(step) = self.next(exports)
            {
                let path = step.path().clone();
                if let Some(wish) = self.wish(Side::Remote, &step) {
                    batch.wish(&path, wish);
                }
                vault
                    .stage(&mut batch, step, &mut reader, &|piece: &Piece<'_>| {
                        self.observe(&path, piece, None)
                    })
                    .await?;
            }
            let is_cut_short = !batch.is_large();
            for (step, result) in vault.commit(batch, &job.atomic).await? {
                self.conclude(Side::Remote, &step, result);
            }
            if is_cut_short {
                break;
            }
        }
        Ok(())
    }
}
