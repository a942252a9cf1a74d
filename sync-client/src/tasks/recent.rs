//! A pair's latest changes, for the page. The file is never flushed, since losing it does no harm
//! and every run that changes something writes it.

use crate::event::ui::Ui;
use replica::Store;
use serde_json::{Value, json};
use std::fs::{self, OpenOptions};
use std::io::Write;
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

/// Adds what the last run has changed. `is_swapped` if its local side is the record's remote one.
pub(super) fn add(store: &Store, ui: &Ui, is_swapped: bool) {
    let (time, changes) = (store.disk.now().unix(), ui.take_changes());
    let Some(earlier) = (!changes.is_empty()).then(|| read(store)).flatten() else { return };
    let new = changes.iter().map(|change| {
        let op = if is_swapped { change.op.mirrored() } else { change.op };
        json!({"time": time, "op": op.name(), "path": change.path.to_string(), "kind": change.kind, "files": change.totals.files})
    });
    let text =
        json!({"version": VERSION, "changes": new.chain(earlier).take(KEPT).collect::<Vec<_>>()}).to_string();
    // Written in place: some filesystems flush a file that is truncated to nothing or renamed over another.
    let file =
        OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(store.path.join(FILE));
    let _ = file
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.set_len(text.len() as u64)));
}
