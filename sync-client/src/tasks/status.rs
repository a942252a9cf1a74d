//! `--status`: how each pair's last run went.

use crate::event::summary::Summary;
use crate::job::{Job, Task};
use crate::target::Target;
use replica::{Ledger, Store};
use serde_json::json;
use state::ledger::Notes;
use state::text::printable;
use state::{Cause, Digest, Problem, RelPath, Time};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// The most bytes of conflicts' names that are stored: quoted twice, they must fit a ledger's line.
const STORED_NAMES: usize = 3 << 20;

/// A pair's roots as text, the same from any working directory.
fn describe(local: &Path, target: &Target, share: &str) -> [String; 2] {
    let absolute = |path: &Path| {
        let in_parent = || Some(path.parent()?.join(".").canonicalize().ok()?.join(path.file_name()?));
        printable(
            path.canonicalize().ok().or_else(in_parent).unwrap_or(path.into()).as_os_str().as_encoded_bytes(),
        )
    };
    let remote = match target {
        Target::Folder(path) => absolute(path),
        _ if share.is_empty() => target.to_string(),
        _ => format!("{target}, share {share}"),
    };
    [absolute(local), remote]
}

fn store(home: &Store, [local, remote]: &[String; 2]) -> Store {
    home.at("status")
        .at(&Digest::of(format!("{}\n{}", local.min(remote), local.max(remote)).as_bytes()).to_string()[..16])
}

/// Notes how a sync went. This is a courtesy, so its own failure is not reported.
pub(crate) fn record(home: &Store, job: &Job, result: &Result<Summary, Problem>) {
    if job.scope.dry_run
        || !matches!(job.task, Task::Sync)
        || result.as_ref().is_err_and(|problem| problem.cause == Cause::Stopped)
    {
        return;
    }
    let roots = describe(&job.local, &job.target, &job.share);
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
    if result.is_ok() {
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
    for Profile { name, local, target, share } in profiles {
        let roots = describe(&local, &target, &share);
        let notes = pairs.entry(store(home, &roots).path).or_default();
        let [local, remote] = roots;
        notes.extend([("local".into(), local), ("remote".into(), remote), ("profile".into(), name)]);
    }
    let status = |(path, notes): (PathBuf, Notes)| {
        let synced = home.disk.open(&path.join("synced")).and_then(|folder| folder.stat());
        PairStatus { notes, synced: synced.ok().map(|stat| stat.modified) }
    };
    let mut pairs: Vec<_> =
        pairs.into_iter().filter(|(_, notes)| notes.contains_key("local")).map(status).collect();
    pairs.sort_by_key(|pair| (pair.notes.get("profile").cloned(), pair.notes.get("local").cloned()));
    Ok(pairs)
}
