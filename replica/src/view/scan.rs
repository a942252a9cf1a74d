//! Keeping a view up to date, by scans and by what a watcher hears.

use super::{View, noting};
use crate::change::stage::sweep;
use crate::inotify::Wake;
use crate::observe::scan::Scanner;
use crate::observe::scan::mounts::Mounts;
use crate::observe::watch::Subscription;
use crate::root::foreign;
use state::{Draft, Problem, RelPath, unit};

impl View {
    /// Brings the view up to date, and gives what the user should know. With `places`, only those
    /// and what the watcher has reported are looked at, if that is enough.
    pub async fn scan(&mut self, places: Option<Vec<RelPath>>) -> Result<Vec<String>, Problem> {
        let Some(root) = self.root.clone() else {
            self.tree = Draft::default();
            return Ok(Vec::new());
        };
        let complete = self.complete.take().is_some_and(|(id, scope)| id == self.id && scope == self.scope);
        let mut places = places.filter(|_| complete && root.doubt.is_none());
        if let Some(subscription) = &self.subscription {
            places = subscription.take(&self.rules, places);
        }
        places = self.with_missed(&root, places)?;
        if let Some(places) = &mut places {
            let rules_changed = |path: &RelPath| self.scope.gitignore && path.name() == b".gitignore";
            places.iter_mut().filter(|path| rules_changed(path)).for_each(|path| *path = path.parent());
            *places = places.drain(..).flat_map(|path| with_its_database(path, &self.tree)).collect();
            places.sort();
            places.dedup();
        }
        self.seen.set(0);
        self.carrying.doubt(places.as_deref());
        self.is_half_scanned = true;
        let indexed = foreign::indexed(&root)?;
        let mut scanner = Scanner::new(
            &root,
            &self.scope,
            &self.rules,
            self.subscription.as_ref(),
            &self.seen,
            indexed.clone(),
        );

        let places = places.filter(|places| !places.first().is_some_and(RelPath::is_root));
        let is_partial = places.is_some();
        match places {
            Some(places) => {
                if let Some(unsaved) = self.mounts.take() {
                    scanner.mounts = unsaved;
                }
                scanner.places(&mut self.tree, &places).await.map_err(noting(&self.guard))?;
                self.gitignores
                    .retain(|folder, _| folder.lineage().all(|above| places.binary_search(&above).is_err()));
            }
            None => {
                if let Some(subscription) = &self.subscription {
                    subscription.begin_whole_scan();
                }
                self.gitignores.clear();
                self.saved = indexed;
                self.tree = Draft::new(scanner.everything().await.map_err(noting(&self.guard))?);
                if let Some(subscription) = &self.subscription {
                    subscription.end_whole_scan();
                }
            }
        }
        self.gitignores.append(&mut scanner.found_gitignores);
        self.is_half_scanned = false;
        self.complete = Some((self.id.clone(), self.scope.clone()));
        self.mounts = Some(scanner.mounts).filter(Mounts::has_news);
        scanner.notices.extend(root.doubt.clone());
        if !root.dry_run && self.writer.is_none() {
            sweep(&root, &scanner.litter).await;
        }
        scanner.notices.extend(self.subscription.as_ref().and_then(Subscription::take_warning));
        let notices = scanner.notices;
        let notices = [notices, self.scan_properties().await?].concat();
        if self.is_behind_lineage(is_partial)? {
            return Ok([notices, Box::pin(self.scan(None)).await?].concat());
        }
        Ok(notices)
    }

    /// From the next whole scan on, follows changes through inotify.
    pub fn watch(&mut self, wake: &Wake) {
        if self.subscription.is_none() {
            (self.subscription, self.complete) = (Some(Subscription::new(&self.replica, wake)), None);
        }
    }

    /// Whether some change could go unheard, so that the caller has to poll.
    pub fn is_deaf(&self) -> bool {
        self.subscription.as_ref().is_none_or(Subscription::must_be_polled)
    }

    /// Whether changes have come to rest that the next scan would pick up.
    pub fn has_changes(&self) -> bool {
        self.subscription.as_ref().is_some_and(|subscription| subscription.has_settled_changes(&self.rules))
    }
}

/// A database and its logs are only ever looked at together.
fn with_its_database(path: RelPath, tree: &Draft) -> Vec<RelPath> {
    let database = unit::database_of(&path).unwrap_or(path.clone());
    match tree.get(&database).is_some_and(unit::may_be_database) || database != path {
        true => unit::database_parts(&database).into(),
        false => vec![path],
    }
}
