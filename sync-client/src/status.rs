//! `--status`: how each pair's last run went.

use crate::args::Args;
use crate::job::{Job, Task, profile_roots};
use crate::target::Target;
use crate::ui::{Summary, say_json};
use replica::{Ledger, Store};
use serde_json::{Value, json};
use settings::{Config, format_time, say};
use state::text::{count, harmless, hex, printable};
use state::{Cause, Digest, Problem, RelPath, Time};
use std::collections::BTreeMap;
use std::path::Path;

/// How many open conflicts the text names. JSON has all that are stored.
const NAMED: usize = 100;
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

/// The inverse of [`printable`], in which form names are stored.
fn unescaped(mut text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        let (meaning, rest) = read_escape(escape).unwrap_or((b"\\".into(), escape));
        bytes.extend(plain.bytes().chain(meaning));
        text = rest;
    }
    bytes.extend(text.bytes());
    bytes
}

/// From the text after a backslash: the bytes that it stands for, and what follows.
fn read_escape(text: &str) -> Option<(Vec<u8>, &str)> {
    let (kind, rest) = text.split_at_checked(1)?;
    Some(match kind {
        "\\" => (b"\\".into(), rest),
        "n" => (b"\n".into(), rest),
        "r" => (b"\r".into(), rest),
        "t" => (b"\t".into(), rest),
        "x" => {
            let (digits, rest) = rest.split_at_checked(2)?;
            (state::text::unhex::<1>(digits)?.into(), rest)
        }
        "u" => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            (char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string().into(), rest)
        }
        _ => return None,
    })
}

/// Sets a field to a stored name, or to a list of them. If any is not UTF-8, a second field of the
/// same shape has the bytes in hex.
fn put_names(object: &mut Value, field: &str, stored: &[String], shape: fn(Vec<String>) -> Value) {
    let names: Vec<_> = stored.iter().map(|name| unescaped(name)).collect();
    object[field] = shape(names.iter().map(|name| String::from_utf8_lossy(name).into()).collect());
    if names.iter().any(|name| std::str::from_utf8(name).is_err()) {
        object[format!("{field}_hex")] = shape(names.iter().map(|name| hex(name)).collect());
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
        let mut object = json!({
            "op": "status", "profile": profile, "last_sync": last_sync, "conflicts": open, "last_error": error,
        });
        for (field, root) in [("local", local), ("remote", remote)] {
            put_names(&mut object, field, root.cloned().as_slice(), |names| json!(names.first()));
        }
        put_names(&mut object, "conflict_paths", &paths, Value::from);
        return say_json(&object);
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
        let named = harmless(&paths[..paths.len().min(NAMED)].join(", "));
        say(format_args!("  open        {}: {named}", count(open, "conflict")));
    }
    if error.is_some() {
        say(format_args!("  last error  {}", text(error)));
    }
}
