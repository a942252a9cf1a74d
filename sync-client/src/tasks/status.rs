//! `--status`: how each pair's last run went.

use super::root_name::{self, is_same};
use crate::control::place::Card;
use crate::job::Job;
use crate::target::Target;
use replica::{Ledger, Store};
use state::ledger::Notes;
use state::{Digest, Problem, Time};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// The note that names the place of the pair's vault, and how the notes start that name its bases.
pub(super) const VAULT: &str = "vault";
pub(super) const BASE: &str = "base:";

fn describe(local: &Path, target: &Target, share: &str) -> [String; 2] {
    [root_name::of_folder(local), root_name::of_target(target, share)]
}

/// A job's roots as text.
pub(crate) fn roots(job: &Job) -> [String; 2] {
    describe(&job.local, &job.target, &job.share)
}

/// The folder of all records.
pub(crate) fn folder(home: &Store) -> Store {
    home.at("status")
}

pub(super) fn store(home: &Store, [local, remote]: &[String; 2]) -> Store {
    folder(home)
        .at(&Digest::of(format!("{}\n{}", local.min(remote), local.max(remote)).as_bytes()).to_string()[..16])
}

/// What is known of one pair.
pub(crate) struct PairStatus {
    /// `local`, `remote`, and perhaps `profile`, `error` and `conflicts`.
    pub notes: Notes,
    pub synced: Option<Time>,
    pub store: Store,
    /// Every profile with these roots.
    pub profiles: Vec<String>,
}

impl PairStatus {
    /// The name of its record.
    pub(crate) fn id(&self) -> String {
        self.store.path.file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// Whether `job` has this record.
    pub(crate) fn is_for(&self, home: &Store, job: &Job) -> bool {
        store(home, &roots(job)).path == self.store.path
    }

    pub(crate) fn shares_a_root(&self, card: &Card) -> bool {
        self.roots().iter().any(|root| card.roots.iter().any(|watched| is_same(root, watched)))
    }

    pub(crate) fn roots(&self) -> [&str; 2] {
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
    /// Whether this watch has a root of a selected pair. The others need not be woken.
    pub(crate) fn may_concern(&self, card: &Card, profiles: &[Profile]) -> bool {
        let roots: Vec<_> = match self {
            Self::All | Self::Root(_) => return true,
            Self::Profile(name) => (profiles.iter().filter(|profile| profile.name == *name))
                .flat_map(|profile| describe(&profile.local, &profile.target, &profile.share))
                .collect(),
            Self::Pair { local, target, share } => describe(local, target, share).into(),
        };
        roots.iter().any(|root| card.roots.iter().any(|watched| is_same(root, watched)))
    }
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
                let of_any_share = format!("{name}, share ");
                pairs.retain(|pair| {
                    pair.roots().iter().any(|root| is_same(root, &name) || root.starts_with(&of_any_share))
                });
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

/// The pairs that have run.
pub(crate) fn read(home: &Store) -> Result<Vec<PairStatus>, Problem> {
    read_with(home, &[], [].iter())
}

/// The same, with those of `profiles` and of `watches` that have yet to end a run.
pub(crate) fn read_with<'a>(
    home: &Store,
    profiles: &[Profile],
    watches: impl Iterator<Item = &'a Card>,
) -> Result<Vec<PairStatus>, Problem> {
    let (mut pairs, folder) = (BTreeMap::new(), folder(home));
    let names = folder.open().and_then(|folder| folder.map(|folder| folder.list()).transpose());
    for name in names.map_err(|error| folder.problem("read", error))?.unwrap_or_default() {
        let store = folder.at(&*String::from_utf8_lossy(&name));
        pairs.insert(store.path.clone(), Ledger::load(&store, "status")?.notes().clone());
    }
    let mut names = BTreeMap::<PathBuf, Vec<String>>::new();
    for Profile { name, local, target, share } in profiles {
        let roots = describe(local, target, share);
        let path = store(home, &roots).path;
        names.entry(path.clone()).or_default().push(name.clone());
        let notes = pairs.entry(path).or_default();
        let [local, remote] = roots;
        notes.extend([("local".into(), local), ("remote".into(), remote), ("profile".into(), name.clone())]);
    }
    for Card { roots, profile, .. } in watches {
        let notes = pairs.entry(store(home, roots).path).or_default();
        let known = [("local", Some(&roots[0])), ("remote", Some(&roots[1])), ("profile", profile.as_ref())];
        for (key, value) in known.into_iter().filter_map(|(key, value)| Some((key, value?))) {
            notes.entry(key.into()).or_insert_with(|| value.clone());
        }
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
