//! The status record of a pair, which each sync brings up to date.

use super::recent;
use super::status::{BASE, VAULT, roots, store};
use crate::context::Context;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::job::{Job, Recipe, Task};
use crate::run::{Halt, Pair};
use crate::stored_name::unescaped;
use replica::{Ledger, Store};
use serde_json::{Value, json};
use state::ledger::Notes;
use state::text::printable;
use state::{Cause, Guard, RelPath};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;

/// The most bytes of conflicts' names that are stored: quoted twice, they must fit a ledger's line.
const STORED_NAMES: usize = 3 << 20;

/// The notes of what the last run has said, of the pair's own flags, and of the guard that refused it.
const SAID: &str = "said";
const RECIPE: &str = "flags";
pub(crate) const GUARD: &str = "guard";
const RECIPE_VERSION: u64 = 1;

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

/// Notes how a run went. This is a courtesy, so its own failure is not reported.
pub(super) fn record(
    context @ Context { home, .. }: &Context,
    job: &Job,
    ui: &Ui,
    key: Option<String>,
    result: Result<&Summary, &Halt>,
) {
    let writes = matches!(job.task, Task::Sync | Task::Undo | Task::Restore(_)) && !job.scope.dry_run;
    if !writes || result.is_err_and(|halt| halt.problem.cause == Cause::Stopped) {
        return;
    }
    let roots = roots(job);
    let is_whole = result.is_ok_and(|summary| summary.errors == 0 || !turn::stopping());
    let store = store(home, &roots);
    if !matches!(job.task, Task::Sync) {
        return recent::add(&store, ui, &roots[0]);
    }
    let Ok(mut ledger) = Ledger::load(&store, "status") else { return };
    // A mistyped command is no pair.
    if result.is_err() && job.profile.is_none() && ledger.notes().is_empty() {
        return;
    }
    let _ = ledger.update(|contents| {
        let notes = &mut contents.notes;
        note_recipe(notes, job, result);
        for (key, root) in ["local", "remote"].into_iter().zip(roots.clone()) {
            notes.entry(key.into()).or_insert(root);
        }
        notes.extend(job.profile.clone().map(|profile| ("profile".into(), profile)));
        notes.extend(key.map(|key| (format!("{BASE}{key}"), "used".into())));
        let said = ui.news.borrow().stored(!is_whole || !job.scope.only.is_empty());
        let place = job.vault.as_ref().and_then(|_| super::vault::place_name(context, job).ok());
        notes.extend(place.map(|place| (VAULT.into(), place)));
        set(notes, SAID, Some(said).filter(|said| !said.is_empty()));
        // Settling one path for a watch or the page says nothing about the trouble of the pair's own runs.
        if !(job.is_excerpt && job.recipe.is_none() && result.is_ok_and(|summary| summary.errors == 0)) {
            let error = result
                .map_or_else(|halt| Some(halt.problem.text.clone()), |summary| summary.first_error.clone());
            set(notes, "error", error);
            set(notes, GUARD, result.err().and_then(|halt| halt.guard).map(|guard| guard_name(guard).into()));
        }
        if let Ok(summary) = result {
            note_conflicts(notes, job, &summary.conflicts);
        }
        Ok(())
    });
    recent::add(&store, ui, &roots[0]);
    // The time of the last sync is that of an empty folder, so an idle run rewrites no file.
    if is_whole {
        let _ = store.at("synced").create().and_then(|folder| folder.set_time(home.disk.now()));
    }
}

fn set(notes: &mut Notes, key: &str, value: Option<String>) {
    notes.remove(key);
    notes.extend(value.map(|value| (key.into(), value)));
}

fn guard_name(guard: Guard) -> &'static str {
    match guard {
        Guard::Deletion => "deletion",
        Guard::Rollback => "rollback",
        Guard::MissingRoot => "missing root",
        _ => "other",
    }
}

/// How many conflicts are open, and the names that are stored.
pub(crate) fn conflicts(notes: &Notes) -> (u64, Vec<String>) {
    notes.get("conflicts").and_then(|note| serde_json::from_str(note).ok()).unwrap_or_default()
}

/// The conflicts that lie outside an excerpt stay open.
fn note_conflicts(notes: &mut Notes, job: &Job, found: &[RelPath]) {
    let (mut open, mut names) = if job.is_excerpt { conflicts(notes) } else { Default::default() };
    let stored = names.len();
    names.retain(|name| RelPath::parse(&unescaped(name)).is_ok_and(|path| !job.scope.covers(&path)));
    open = open.saturating_sub((stored - names.len()) as u64) + found.len() as u64;
    let mut size = 0;
    let fits = |name: &String| {
        size += name.len() + r#""","#.len();
        size <= STORED_NAMES
    };
    let names: Vec<_> =
        names.into_iter().chain(found.iter().map(ToString::to_string)).take_while(fits).collect();
    notes.insert("conflicts".into(), json!((open, names)).to_string());
}

/// Neither an excerpt nor a run that never reached the other side replaces the flags that are there.
fn note_recipe(notes: &mut Notes, job: &Job, result: Result<&Summary, &Halt>) {
    let Some(Recipe { folder, flags, rest }) = &job.recipe else { return };
    let has_worked = !result.is_err_and(|halt| halt.guard.is_none());
    let version = stored_recipe(notes)["version"].as_u64();
    if version.is_none() || (version <= Some(RECIPE_VERSION) && has_worked && !job.is_excerpt) {
        let text = |word: &OsStr| printable(word.as_encoded_bytes());
        let [flags, rest] =
            [flags, rest].map(|words| words.iter().map(|word| text(word)).collect::<Vec<_>>());
        let recipe = json!({
            "version": RECIPE_VERSION, "folder": text(folder.as_ref()), "flags": flags, "rest": rest,
        });
        notes.insert(RECIPE.into(), recipe.to_string());
    }
}

fn stored_recipe(notes: &Notes) -> Value {
    notes.get(RECIPE).and_then(|note| serde_json::from_str(note).ok()).unwrap_or_default()
}

/// The pair's own flags, if a sync has noted them.
pub(crate) fn recipe(notes: &Notes) -> Option<Recipe> {
    let stored = Some(stored_recipe(notes)).filter(|stored| stored["version"] == RECIPE_VERSION)?;
    let word = |text: &Value| Some(OsString::from_vec(unescaped(text.as_str()?)));
    let words = |field: &str| stored[field].as_array()?.iter().map(word).collect::<Option<_>>();
    Some(Recipe { folder: word(&stored["folder"])?.into(), flags: words("flags")?, rest: words("rest")? })
}
