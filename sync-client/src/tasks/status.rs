//! `--status`: how each pair's last run went.

use super::root_name::{self, is_same};
use crate::context::Context;
use crate::event::Standing;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::run::Pair;
use crate::target::Target;
use replica::{Ledger, Store};
use serde_json::json;
use state::ledger::Notes;
use state::{Cause, Digest, Problem, RelPath, Time};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use vault::{Health, Place};

/// The most bytes of conflicts' names that are stored: quoted twice, they must fit a ledger's line.
const STORED_NAMES: usize = 3 << 20;

/// The note of what the last run has said, and how the notes start that name the pair's bases.
const SAID: &str = "said";
/// The note that names the place of the pair's vault.
const VAULT: &str = "vault";
const BASE: &str = "base:";

fn describe(local: &Path, target: &Target, share: &str) -> [String; 2] {
    [root_name::of_folder(local), root_name::of_target(target, share)]
}

/// A job's roots as text.
pub(super) fn roots(job: &Job) -> [String; 2] {
    describe(&job.local, &job.target, &job.share)
}

fn store(home: &Store, [local, remote]: &[String; 2]) -> Store {
    home.at("status")
        .at(&Digest::of(format!("{}\n{}", local.min(remote), local.max(remote)).as_bytes()).to_string()[..16])
}

/// Tells `ui` what the pair's last sync has said. False if there has been none.
pub(super) fn recall(home: &Store, job: &Job, ui: &Ui) -> bool {
    let store = store(home, &roots(job));
    if let (Task::Sync, Ok(ledger)) = (&job.task, Ledger::load(&store, "status")) {
        ui.news.borrow_mut().recall(ledger.note(SAID).unwrap_or_default());
    }
    store.at("synced").path.exists()
}

/// The key of the pair's base, once it has one. With it `--forget` needs neither root.
pub(super) fn key(pair: &Pair<'_>) -> Option<String> {
    pair.base.is_stored().then(|| pair.base.key.clone())
}

/// Notes how a sync went. This is a courtesy, so its own failure is not reported.
pub(super) fn record(
    context @ Context { home, .. }: &Context,
    job: &Job,
    ui: &Ui,
    key: Option<String>,
    result: &Result<Summary, Problem>,
) {
    if job.scope.dry_run
        || !matches!(job.task, Task::Sync)
        || result.as_ref().is_err_and(|problem| problem.cause == Cause::Stopped)
    {
        return;
    }
    let roots = roots(job);
    let is_whole = result.as_ref().is_ok_and(|summary| summary.errors == 0 || !turn::stopping());
    let store = store(home, &roots);
    let Ok(mut ledger) = Ledger::load(&store, "status") else { return };
    // A mistyped command is no pair.
    if result.is_err() && job.profile.is_none() && ledger.notes().is_empty() {
        return;
    }
    let _ = ledger.update(|contents| {
        let notes = &mut contents.notes;
        for (key, root) in ["local", "remote"].into_iter().zip(roots) {
            notes.entry(key.into()).or_insert(root);
        }
        notes.extend(job.profile.clone().map(|profile| ("profile".into(), profile)));
        notes.extend(key.map(|key| (format!("{BASE}{key}"), "used".into())));
        let said = ui.news.borrow().stored(!is_whole || !job.scope.only.is_empty());
        let place = job.vault.as_ref().and_then(|_| super::vault::place_name(context, job).ok());
        notes.extend(place.map(|place| (VAULT.into(), place)));
        notes.remove(SAID);
        notes.extend((!said.is_empty()).then(|| (SAID.into(), said)));
        notes.remove("error");
        notes.extend(
            result
                .as_ref()
                .map_or_else(|problem| Some(problem.text.clone()), |summary| summary.first_error.clone())
                .map(|error| ("error".into(), error)),
        );
        if let Ok(Summary { conflicts, .. }) = result {
            notes.insert("conflicts".into(), json!((conflicts.len(), stored_names(conflicts))).to_string());
        }
        Ok(())
    });
    // The time of the last sync is that of an empty folder, so an idle run rewrites no file.
    if is_whole {
        let _ = store.at("synced").create().and_then(|folder| folder.set_time(home.disk.now()));
    }
}

fn stored_names(conflicts: &[RelPath]) -> Vec<String> {
    let (mut names, mut size) = (Vec::new(), 0);
    for name in conflicts.iter().map(ToString::to_string) {
        size += name.len() + r#""","#.len();
        if size > STORED_NAMES {
            break;
        }
        names.push(name);
    }
    names
}

/// What is known of one pair.
pub(crate) struct PairStatus {
    /// `local`, `remote`, and perhaps `profile`, `error` and `conflicts`.
    pub notes: Notes,
    pub synced: Option<Time>,

    pub(super) store: Store,
    /// Every profile with these roots.
    profiles: Vec<String>,
}

impl PairStatus {
    /// What the user is shown of it.
    pub(crate) fn standing(self, home: &Store) -> Standing {
        let stores = self.notes.get(VAULT).and_then(|name| Health::of(&Place::new(home, name)).ok());
        Standing { notes: self.notes, synced: self.synced, stores: stores.unwrap_or_default() }
    }
    pub(super) fn roots(&self) -> [&str; 2] {
        ["local", "remote"].map(|key| self.notes.get(key).map_or("", String::as_str))
    }

    /// Whether it has these roots, in either order.
    pub(super) fn is_of(&self, [one, other]: &[String; 2]) -> bool {
        let [local, remote] = self.roots();
        (is_same(local, one) && is_same(remote, other)) || (is_same(local, other) && is_same(remote, one))
    }

    /// The keys of the bases that runs between its roots have used: one for each disk that was there.
    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        let keys = self.notes.keys().filter_map(|note| note.strip_prefix(BASE));
        keys.filter(|key| state::text::unhex::<8>(key).is_some())
    }
}

/// The pairs that `--status` is asked about.
pub(crate) enum Selection {
    All,
    Profile(String),
    /// Those with this root.
    Root(Target),
    Pair {
        local: PathBuf,
        target: Target,
        share: String,
    },
}

impl Selection {
    pub(crate) fn pick(&self, mut pairs: Vec<PairStatus>) -> Result<Vec<PairStatus>, Problem> {
        let unknown = match self {
            Self::All => return Ok(pairs),
            Self::Profile(name) => {
                pairs.retain(|pair| pair.profiles.contains(name));
                pairs.iter_mut().for_each(|pair| _ = pair.notes.insert("profile".into(), name.clone()));
                return Ok(pairs);
            }
            Self::Root(target) => {
                let name = root_name::of_target(target, "");
                pairs.retain(|pair| pair.roots().iter().any(|root| is_same(root, &name)));
                format!("{target} is neither a profile nor a folder that has been synced")
            }
            Self::Pair { local, target, share } => {
                let roots = describe(local, target, share);
                let of_any_share = format!("{}, share ", roots[1]);
                pairs.retain(|pair| {
                    let [local, remote] = pair.roots();
                    pair.is_of(&roots) || (local == roots[0] && remote.starts_with(&of_any_share))
                });
                format!("{} has never been synced with {}", roots[0], roots[1])
            }
        };
        if pairs.is_empty() {
            return Err(Problem::failed(format_args!("{unknown}. --status alone lists every pair")));
        }
        Ok(pairs)
    }
}

/// A pair that the configuration file names.
pub(crate) struct Profile {
    pub name: String,
    pub local: PathBuf,
    pub target: Target,
    pub share: String,
}

/// The pairs that have run, and those of `profiles` that have not.
pub(crate) fn read(home: &Store, profiles: Vec<Profile>) -> Result<Vec<PairStatus>, Problem> {
    let (mut pairs, folder) = (BTreeMap::new(), home.at("status"));
    let names = folder.open().and_then(|folder| folder.map(|folder| folder.list()).transpose());
    for name in names.map_err(|error| folder.problem("read", error))?.unwrap_or_default() {
        let store = folder.at(&*String::from_utf8_lossy(&name));
        pairs.insert(store.path.clone(), Ledger::load(&store, "status")?.notes().clone());
    }
    let mut names = BTreeMap::<PathBuf, Vec<String>>::new();
    for Profile { name, local, target, share } in profiles {
        let roots = describe(&local, &target, &share);
        let path = store(home, &roots).path;
        names.entry(path.clone()).or_default().push(name.clone());
        let notes = pairs.entry(path).or_default();
        let [local, remote] = roots;
        notes.extend([("local".into(), local), ("remote".into(), remote), ("profile".into(), name)]);
    }
    let status = |(path, notes): (PathBuf, Notes)| {
        let synced = home.disk.open(&path.join("synced")).and_then(|folder| folder.stat());
        let profiles = names.remove(&path).unwrap_or_default();
        PairStatus { notes, synced: synced.ok().map(|stat| stat.modified), store: home.at(path), profiles }
    };
    let mut pairs: Vec<_> =
        pairs.into_iter().filter(|(_, notes)| notes.contains_key("local")).map(status).collect();
    pairs.sort_by_key(|pair| (pair.notes.get("profile").cloned(), pair.notes.get("local").cloned()));
    Ok(pairs)
}
