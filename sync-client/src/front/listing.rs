//! The text of `--history` and `--list`.

use super::console::Console;
use super::text::amount;
use crate::event::line::kind;
use crate::event::{History, Offer};
use replica::{Deed, Kept, Record};
use settings::format_time;
use state::text::{count, harmless, printable, size};
use state::{Entry, Kind, RelPath};

/// How many versions of a run the overview of a history shows.
const SHOWN: usize = 8;

fn name(path: &RelPath, entry: &Entry) -> String {
    match &entry.kind {
        Kind::Folder(_) => format!("{path}/"),
        Kind::Link(target) => format!("{path} -> {}", printable(target)),
        _ => path.to_string(),
    }
}

pub(super) fn why(deed: &Deed) -> &'static str {
    match deed {
        Deed::Deleted => "deleted",
        Deed::Replaced => "replaced",
        Deed::MovedOver => "moved over",
        Deed::Moved(_) => "renamed",
        _ => "taken",
    }
}

pub(super) fn access(writable: bool) -> &'static str {
    if writable { "read-write" } else { "read-only" }
}

/// Lists versions, oldest first, under their runs.
pub(super) fn history(console: &Console, History { path, runs, sizes }: &History, verbose: bool) {
    if runs.is_empty() {
        return match path.is_root() {
            true => console.print("The history is empty."),
            false => console.print(format_args!("The history has no version of {path}.")),
        };
    }
    let shown = if path.is_root() && !verbose { SHOWN } else { usize::MAX };
    for run in runs {
        let title =
            console.paint(1, format!("run {}  {}", harmless(&run.id), format_time(run.time, "%F %T")));
        let totals = run.kept();
        match totals.files {
            0 => console.print(title),
            files => {
                console.print(format_args!("{title}  kept {}, {}", count(files, "file"), size(totals.bytes)))
            }
        }
        for (side, Record { kept: Kept { path, entry, .. }, deed, .. }) in run.records.iter().take(shown) {
            let what = match deed {
                Deed::Moved(to) => format!("{path} -> {to}"),
                _ => {
                    let saved = entry.file().map(|file| format_time(file.time, "%F %T")).unwrap_or_default();
                    format!("{:>10}  {saved:19}  {}", amount(kind(entry), entry.totals()), name(path, entry))
                }
            };
            console.print_hanging(format_args!("  {side:6}  {:10}  {what}", why(deed)), 22);
        }
        if run.records.len() > shown {
            console.print(format_args!("  and {} more; -v lists them", run.records.len() - shown));
        }
    }
    let [local, remote] = sizes.0.map(size);
    console
        .print(format_args!("The history uses {local} on the local side and {remote} on the remote side."));
}

pub(super) fn offer(console: &Console, Offer { name, key, shares }: &Offer) {
    console.print(format_args!("server  {}", harmless(name)));
    console
        .print(format_args!("key     {}", if key.is_empty() { "none in use".into() } else { harmless(key) }));
    for (name, writable) in shares.iter().filter(|(name, _)| !name.is_empty()) {
        console.print(format_args!("folder  {}  ({})", harmless(name), access(*writable)));
    }
}

/// One line of `--list PATH`.
pub(super) fn entry(console: &Console, path: &RelPath, entry: &Entry) {
    let fingerprint =
        entry.file().and_then(|file| file.fingerprint.get()).map(ToString::to_string).unwrap_or_default();
    console.print(format_args!(
        "{fingerprint:40}  {:>10}  {}",
        size(entry.totals().bytes),
        name(path, entry)
    ));
}
