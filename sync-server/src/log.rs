//! The server's log: one line for each run that changed something or had trouble.

use link::Listener;
use relay::News;
use replica::Outcome;
use serde_json::json;
use settings::{format_time, say, wrapped};
use state::text::{harmless, size};
use state::{Problem, RelPath, Step, Time};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Log {
    #[default]
    Silent,
    Text,
    Json,
}

/// How many paths a line names.
const NAMED: usize = 20;

/// What one run has done.
#[derive(Default)]
pub(crate) struct Tally {
    written: u64,
    moved: u64,
    deleted: u64,
    adjusted: u64,
    failed: u64,
    bytes: u64,
    paths: Vec<RelPath>,
}

impl Tally {
    pub(crate) fn add(&mut self, (step, result): &Outcome) {
        *match (step, result) {
            (_, Err(_)) => &mut self.failed,
            (Step::Write { entry, .. }, _) => {
                self.bytes = self.bytes.saturating_add(entry.totals().bytes);
                &mut self.written
            }
            (Step::Move { .. }, _) => &mut self.moved,
            (Step::Remove { .. }, _) => &mut self.deleted,
            (Step::Adjust { .. }, _) => &mut self.adjusted,
        } += 1;
        // A new folder stands for what is in it.
        if result.is_ok()
            && self.paths.len() <= NAMED
            && !self.paths.last().is_some_and(|last| step.path().is_within(last))
        {
            self.paths.push(step.path().clone());
        }
    }

    /// Counts an object of a vault that was written with this size, or deleted.
    pub(crate) fn add_object(&mut self, name: storage::Name, size: Option<u64>, is_done: bool) {
        *match size {
            _ if !is_done => &mut self.failed,
            Some(_) => &mut self.written,
            None => &mut self.deleted,
        } += 1;
        let section = RelPath::default()
            .join(name.section().map_or(replica::VAULT_MARKER, storage::Section::folder).as_bytes());
        if is_done {
            self.bytes = self.bytes.saturating_add(size.unwrap_or(0));
            self.paths.extend(Some(section).filter(|section| !self.paths.contains(section)));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.failed == 0
    }
}

fn write_line(time: Time, text: &str) {
    say(wrapped(std::io::stdout(), &format!("{} {}", format_time(time, "%F %T"), harmless(text)), 2));
}

impl Log {
    pub(crate) fn listening(self, listeners: &[Listener]) -> Result<(), Problem> {
        let port = listeners.first().map(Listener::address).transpose()?.map_or(0, |address| address.port());
        match self {
            Self::Json => say(json!({"op": "listening", "port": port})),
            _ => say(format_args!("listening on port {port}")),
        }
        Ok(())
    }

    /// How a server stands with its relay.
    pub(crate) fn relay(self, time: Time, op: &str, relay: &str, text: &str) {
        match self {
            Self::Silent => {}
            Self::Json => say(json!({"op": op, "time": time.unix(), "relay": relay, "message": text})),
            Self::Text => write_line(time, &format!("relay {relay}: {op}: {text}")),
        }
    }

    /// A line of a relay's own log.
    pub(crate) fn news(self, time: Time, news: &News<'_>) {
        let (key, mut object, text) = match news {
            News::Registered(key, from) => (
                key,
                json!({"op": "registered", "address": from.ip().to_string()}),
                format!("registered from {}", from.ip()),
            ),
            News::Left(key, why) => (key, json!({"op": "left", "message": why.text}), format!("left: {why}")),
            News::Carried(key, [to, from]) => (
                key,
                json!({"op": "relayed", "bytes": to + from, "to_server": to, "from_server": from}),
                format!("relayed {} bytes: {} to it, {} from it", to + from, size(*to), size(*from)),
            ),
            News::Refused(from, why) => return self.event(time, "refused", &from.ip().to_string(), why),
            _ => return,
        };
        (object["time"], object["server"]) = (json!(time.unix()), json!(key.to_string()));
        match self {
            Self::Silent => {}
            Self::Json => say(object),
            Self::Text => write_line(time, &format!("server {:.16}: {text}", key.to_string())),
        }
    }
    pub(crate) fn run(self, time: Time, client: &str, share: &str, tally: &Tally) {
        let Tally { written, moved, deleted, adjusted, failed, bytes, paths } = tally;
        let (more, paths) =
            (paths.len() > NAMED, paths.iter().take(NAMED).map(RelPath::to_string).collect::<Vec<_>>());
        match self {
            Self::Silent => {}
            Self::Json => say(json!({
                "op": "run", "time": time.unix(), "client": client, "share": share, "written": written, "moved": moved,
                "deleted": deleted, "adjusted": adjusted, "failed": failed, "bytes": bytes, "paths": paths, "more": more,
            })),
            Self::Text => {
                let counts = [
                    (written, "written"),
                    (moved, "moved"),
                    (deleted, "deleted"),
                    (adjusted, "adjusted"),
                    (failed, "failed"),
                ];
                let counts: Vec<_> = counts
                    .iter()
                    .filter(|(count, _)| **count > 0)
                    .map(|(count, what)| format!("{count} {what}"))
                    .collect();
                let what = match tally.is_empty() {
                    true => "no changes".into(),
                    false => format!(
                        "{} ({}): {}{}",
                        counts.join(", "),
                        size(*bytes),
                        paths.join(", "),
                        if more { ", ..." } else { "" }
                    ),
                };
                write_line(time, &format!("{client} in {share}: {what}"));
            }
        }
    }

    pub(crate) fn event(self, time: Time, op: &str, client: &str, problem: &Problem) {
        match self {
            Self::Silent => {}
            Self::Json => {
                say(json!({"op": op, "time": time.unix(), "client": client, "message": problem.text}))
            }
            Self::Text => write_line(time, &format!("{client}: {op}: {problem}")),
        }
    }
}
