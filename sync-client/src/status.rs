//! `--status`: how each pair's last run went.

use crate::args::Args;
use crate::job::{Job, Task, profile_roots};
use crate::target::Target;
use crate::ui::Summary;
use replica::{Ledger, Store};
use serde_json::json;
use settings::{Config, format_time, say};
use state::text::{count, harmless, printable};
use state::{Cause, Digest, Problem, Time};
use std::collections::BTreeMap;
use std::path::Path;

/// How many open conflicts are stored by name.
const NAMED: usize = 100;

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
            notes.insert(
                "conflicts".into(),
                json!((
                    conflicts.len(),
                    conflicts.iter().take(NAMED).map(ToString::to_string).collect::<Vec<_>>()
                ))
                .to_string(),
            );
        }
        Ok(())
    });
    // The time of the last sync is that of an empty folder, so an idle run rewrites no file.
    if result.is_ok() {
        let _ = store.at("synced").create().and_then(|folder| folder.set_time(home.disk.now()));
    }
}

pub(crate) fn show(home: &Store, args: &Args) -> Result<u8, Problem> {
    let mut pairs = BTreeMap::new();
    let folder = home.at("status");
    let names = folder
        .open()
        .and_then(|folder| folder.map(|folder| folder.list()).transpose())
        .map_err(|error| folder.problem("read", error))?;
    for name in names.unwrap_or_default() {
        let store = folder.at(&*String::from_utf8_lossy(&name));
        pairs.insert(store.path.clone(), Ledger::load(&store, "status")?.notes().clone());
    }
    for section in Config::load(args.config.as_deref())?.profiles {
        let (local, target) = profile_roots(&section)?;
        let roots = describe(&local, &target, section.text("share")?.unwrap_or_default());
        let notes = pairs.entry(store(home, &roots).path).or_default();
        notes.extend(
            ["local", "remote", "profile"]
                .map(String::from)
                .into_iter()
                .zip(roots.into_iter().chain([section.name])),
        );
    }
    pairs.retain(|_, notes| {
        notes.contains_key("local")
            && args.profile.as_ref().is_none_or(|name| notes.get("profile") == Some(name))
    });
    if pairs.is_empty() && !args.output.json {
        say("No pair has been synchronized yet.");
    }
    let mut pairs: Vec<_> = pairs.into_iter().collect();
    pairs.sort_by_key(|(_, notes)| (notes.get("profile").cloned(), notes.get("local").cloned()));
    for (path, notes) in pairs {
        let synced = home
            .disk
            .open(&path.join("synced"))
            .and_then(|folder| folder.stat())
            .ok()
            .map(|stat| stat.modified);
        show_pair(&notes, synced, args.output.json);
    }
    Ok(0)
}

fn show_pair(notes: &state::ledger::Notes, synced: Option<Time>, as_json: bool) {
    let [local, remote, profile, error] = ["local", "remote", "profile", "error"].map(|key| notes.get(key));
    let (open, paths): (u64, Vec<String>) =
        notes.get("conflicts").and_then(|note| serde_json::from_str(note).ok()).unwrap_or_default();
    if as_json {
        let last_sync = synced.map(|time| time.seconds);
        return say(json!({
            "op": "status", "profile": profile, "local": local, "remote": remote,
            "last_sync": last_sync, "conflicts": open, "conflict_paths": paths, "last_error": error,
        }));
    }
    let text = |note: Option<&String>| note.map(|note| harmless(note)).unwrap_or_default();
    say(format_args!(
        "{}{} <-> {}",
        profile.map(|name| format!("{}: ", harmless(name))).unwrap_or_default(),
        text(local),
        text(remote)
    ));
    say(format_args!("  last sync   {}", synced.map_or("never".into(), |time| format_time(time, "%F %T"))));
    if open > 0 {
        say(format_args!("  open        {}: {}", count(open, "conflict"), harmless(&paths.join(", "))));
    }
    if error.is_some() {
        say(format_args!("  last error  {}", text(error)));
    }
}
