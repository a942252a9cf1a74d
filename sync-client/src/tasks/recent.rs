//! A pair's latest changes, for the page. The file is never flushed, since losing it does no harm
//! and every run that changes something writes it.

use crate::event::line::Line;
use crate::event::ui::Ui;
use replica::Store;
use serde_json::{Value, json};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;

const FILE: &str = "recent";
const VERSION: u64 = 1;
const KEPT: usize = 20;

/// Newest first. `None` if a newer program has written them.
pub(crate) fn read(store: &Store) -> Option<Vec<Value>> {
    let bytes = fs::read(store.path.join(FILE)).unwrap_or_default();
    let file: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    (file["version"].as_u64() <= Some(VERSION))
        .then(|| file["changes"].as_array().cloned().unwrap_or_default())
}

/// Adds what the last run has changed. `local` is its local root, which another run may have as the remote one.
pub(super) fn add(store: &Store, ui: &Ui, local: &str) {
    let (time, lines) = (store.disk.now().unix(), ui.take_changes());
    let Some(mut earlier) = (!lines.is_empty()).then(|| read(store)).flatten() else { return };
    let change = |Line { op, path, kind, totals, .. }: Line| {
        let (op, path) = (op.name(), path.to_string());
        json!({"time": time, "local": local, "op": op, "path": path, "kind": kind, "files": totals.files})
    };
    let mut changes: Vec<_> = lines.into_iter().map(change).collect();
    // A file that is saved all the time must not push out all else.
    earlier.retain(|old| changes.iter().all(|new| new["path"] != old["path"]));
    changes.extend(earlier);
    changes.truncate(KEPT);
    let _ = write(store, &json!({"version": VERSION, "changes": changes}).to_string());
}

/// In place, since some filesystems flush a file that was emptied, or renamed over another.
fn write(store: &Store, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(store.path.join(FILE))?;
    file.write_all(text.as_bytes())?;
    file.set_len(text.len() as u64)
}
