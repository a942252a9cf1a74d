//! The state of a watch, in words.

use crate::event::progress::Extent;
use crate::event::watch::{Activity, Steered, Verdict, WatchState};
use settings::format_time;
use state::Time;
use state::text::{count, harmless, size};

fn moment(seconds: i64) -> String {
    format_time(Time { seconds, nanos: 0 }, "%F %T")
}

fn extent(Extent { phase, done, total }: &Extent) -> String {
    match total {
        (0, 0) => format!("{phase}, {} entries so far", done.0),
        (0, bytes) => format!("{phase}, {} of {}", size(done.1), size(*bytes)),
        (files, bytes) => {
            format!("{phase}, {} of {}, {} of {}", done.0, count(*files, "file"), size(done.1), size(*bytes))
        }
    }
}

/// For `--status`.
pub(super) fn state(watch: Option<&WatchState>) -> String {
    let Some(watch) = watch else { return "not running".into() };
    let mut text = match watch.since {
        Some(since) => {
            format!("{} since {} (process {})", watch.activity.name(), moment(since), watch.process)
        }
        None => "not answering".into(),
    };
    text.extend(watch.until.map(|until| format!(", until {}", moment(until))));
    text.extend(
        watch.reason.clone().or(watch.progress.as_ref().map(extent)).map(|detail| format!(": {detail}")),
    );
    harmless(&text)
}

/// For `--pause`, `--resume` and `--wait`.
pub(super) fn steered(Steered { roots: [local, remote], profile, state, verdict }: &Steered) -> String {
    let outcome = match (verdict, state.activity, state.until) {
        (Some(verdict), ..) if verdict.status() == 0 => "In sync".into(),
        (Some(Verdict { conflicts, errors, first_error }), ..) => {
            let left =
                [(*conflicts, "conflict"), (*errors, "error")].into_iter().filter(|(number, _)| *number > 0);
            let left: Vec<_> = left.map(|(number, noun)| count(number, noun)).collect();
            let first = first_error.as_ref().map(|error| format!("; {error}")).unwrap_or_default();
            format!("Not in sync ({}{first})", left.join(", "))
        }
        (None, Activity::Paused, Some(until)) => format!("Paused until {}", moment(until)),
        (None, Activity::Paused, None) => "Paused".into(),
        (None, ..) => "Running".into(),
    };
    let name = profile.clone().unwrap_or_else(|| format!("{local} <-> {remote}"));
    let going_on = state.reason.as_ref().filter(|_| state.activity == Activity::Paused);
    harmless(&format!(
        "{outcome}: {name}{}",
        going_on.map(|what| format!(", but {what}")).unwrap_or_default()
    ))
}
