//! The output of `--status`.

use super::json::say_json;
use crate::event::Standing;
use crate::event::watch::WatchState;
use crate::stored_name::unescaped;
use serde_json::{Value, json};
use settings::{format_time, say, wrapped};
use state::Time;
use state::text::{count, harmless, hex, size};
use vault::Health;

/// How many open conflicts the text names. JSON has all that are stored.
const NAMED: usize = 100;

/// Sets a field to a stored name, or to a list of them. If any is not UTF-8, a second field of the
/// same shape has the bytes in hex.
fn put_names(object: &mut Value, field: &str, stored: &[String], shape: fn(Vec<String>) -> Value) {
    let names: Vec<_> = stored.iter().map(|name| unescaped(name)).collect();
    object[field] = shape(names.iter().map(|name| String::from_utf8_lossy(name).into()).collect());
    if names.iter().any(|name| std::str::from_utf8(name).is_err()) {
        object[format!("{field}_hex")] = shape(names.iter().map(|name| hex(name)).collect());
    }
}

/// Shows how each pair's last run went.
pub(super) fn show(pairs: &[Standing], as_json: bool) {
    if pairs.is_empty() && !as_json {
        say("No folders have been synced yet.");
    }
    pairs.iter().for_each(|pair| show_pair(pair, as_json));
}

fn show_pair(Standing { notes, synced, stores, watch }: &Standing, as_json: bool) {
    let [local, remote, profile, error] = ["local", "remote", "profile", "error"].map(|key| notes.get(key));
    let (open, paths): (u64, Vec<String>) =
        notes.get("conflicts").and_then(|note| serde_json::from_str(note).ok()).unwrap_or_default();
    if as_json {
        let last_sync = synced.map(|time| time.seconds);
        let mut object = json!({
            "op": "status", "profile": profile, "last_sync": last_sync, "conflicts": open, "last_error": error,
            "watch": watch.as_ref().map(WatchState::to_json),
        });
        for (field, root) in [("local", local), ("remote", remote)] {
            put_names(&mut object, field, root.cloned().as_slice(), |names| json!(names.first()));
        }
        put_names(&mut object, "conflict_paths", &paths, Value::from);
        if !stores.is_empty() {
            object["stores"] = stores.iter().map(store_as_json).collect();
        }
        return say_json(&object);
    }
    let text = |note: Option<&String>| note.map(|note| harmless(note)).unwrap_or_default();
    let say = |line: std::fmt::Arguments<'_>| say(wrapped(std::io::stdout(), &line.to_string(), 14));
    say(format_args!(
        "{}{} <-> {}",
        profile.map(|name| format!("{}: ", harmless(name))).unwrap_or_default(),
        text(local),
        text(remote)
    ));
    say(format_args!("  last sync   {}", synced.map_or("never".into(), |time| format_time(time, "%F %T"))));
    say(format_args!("  watch       {}", super::watch::state(watch.as_ref())));
    if open > 0 {
        let named = harmless(&paths[..paths.len().min(NAMED)].join(", "));
        say(format_args!("  open        {}: {named}", count(open, "conflict")));
    }
    for (index, store) in stores.iter().enumerate() {
        say(format_args!(
            "  {}       {}",
            if index == 0 { "vault" } else { "copy " },
            harmless(&store_as_text(store))
        ));
    }
    if error.is_some() && error != watch.as_ref().and_then(|watch| watch.reason.as_ref()) {
        say(format_args!("  last error  {}", text(error)));
    }
}

pub(crate) fn store_as_json(store: &Health) -> Value {
    json!({
        "place": store.place, "lag": store.lag, "bytes": store.bytes, "reached": store.reached.map(Time::unix),
        "checks_passed": store.passed, "checks_failed": store.failed, "damage": store.trouble, "away": store.absence,
    })
}

fn store_as_text(store: &Health) -> String {
    let lag = match (store.reached, store.lag) {
        (None, _) => "never reached".into(),
        (_, 0) => "up to date".into(),
        (Some(time), lag) => format!("{} behind since {}", count(lag, "commit"), format_time(time, "%F %T")),
    };
    let troubles =
        [&store.absence, &store.trouble].into_iter().flatten().map(|trouble| format!("; {trouble}"));
    let (held, passed, troubles) =
        (size(store.bytes), count(store.passed, "check"), troubles.collect::<String>());
    format!("{}: {lag}, {held}, {passed} passed and {} failed{troubles}", store.place, store.failed)
}
