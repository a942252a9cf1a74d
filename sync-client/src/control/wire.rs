//! What is said on a control socket: one JSON object a line. The watch speaks first, so that one
//! which was stopped never finds an order that its caller has long given up.

use crate::event::watch::{Verdict, WatchState};
use link::Socket;
use serde_json::{Value, json};
use std::io;
use std::time::Duration;

pub(super) const VERSION: u64 = 1;
const MAX_LINE: usize = 1 << 20;
const MAX_PAUSE: Duration = Duration::from_secs(1_000_000_000);

/// The one thing that a caller asks.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// Let go of the pair until the caller hangs up. One that `has_commands` around its run gets it only
    /// once the watch's own `--before` and `--after` have ended.
    Lend {
        has_commands: bool,
    },
    Pause(Option<Duration>),
    Resume,
    /// Look at both sides afresh, and tell how that went.
    Wait,
    /// Tell each change of state.
    Follow,
}

impl Order {
    pub(super) fn to_json(self) -> Value {
        let (name, span) = match self {
            Self::Lend { .. } => ("lend", None),
            Self::Pause(span) => ("pause", span),
            Self::Resume => ("resume", None),
            Self::Wait => ("wait", None),
            Self::Follow => ("follow", None),
        };
        let (seconds, commands) =
            (span.map(|span| span.as_secs_f64()), self == Self::Lend { has_commands: true });
        json!({"version": VERSION, "order": name, "seconds": seconds, "commands": commands, "pid": std::process::id()})
    }

    pub(super) fn from_json(object: &Value) -> Option<Self> {
        Some(match object["order"].as_str().filter(|_| object["version"] == VERSION)? {
            "lend" => Self::Lend { has_commands: object["commands"] == true },
            "pause" if object["seconds"].is_null() => Self::Pause(None),
            "pause" => Self::Pause(Some(
                Duration::try_from_secs_f64(object["seconds"].as_f64()?).ok()?.min(MAX_PAUSE),
            )),
            "resume" => Self::Resume,
            "wait" => Self::Wait,
            "follow" => Self::Follow,
            _ => return None,
        })
    }
}

/// Each line of a watch.
#[derive(Clone)]
pub(crate) struct Report {
    pub state: WatchState,
    /// The key of the pair's base, once the watch has had it. It is the same for any spelling of the roots.
    pub base: Option<String>,
    /// Whether this answers the order.
    pub is_final: bool,
    pub verdict: Option<Verdict>,
}

impl Report {
    pub(super) fn to_json(&self) -> Value {
        json!({
            "version": VERSION, "watch": self.state.to_json(), "base": self.base, "final": self.is_final,
            "verdict": self.verdict.as_ref().map(Verdict::to_json),
        })
    }

    pub(super) fn from_json(object: &Value) -> Option<Self> {
        Some(Self {
            state: WatchState::from_json(&object["watch"]).filter(|_| object["version"] == VERSION)?,
            base: object["base"].as_str().map(String::from),
            is_final: object["final"] == true,
            verdict: Verdict::from_json(&object["verdict"]),
        })
    }
}

/// One connection. The modes of the socket and of its folder keep other users out.
pub(super) struct Wire {
    socket: Socket,
    input: Vec<u8>,
}

impl Wire {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, input: Vec::new() }
    }

    pub(super) async fn send(&self, object: &Value) -> io::Result<()> {
        self.socket.send(format!("{object}\n").as_bytes()).await
    }

    /// `None` once the other end has hung up. A line that is no JSON is `null`. The wait can be dropped.
    pub(super) async fn receive(&mut self) -> Option<Value> {
        let line = self.socket.receive_line(&mut self.input, MAX_LINE).await.ok()?;
        Some(serde_json::from_slice(&line).unwrap_or_default())
    }

    /// Waits until the other end hangs up, or says anything more.
    pub(super) async fn end(&self) {
        let _ = self.socket.receive(&mut [0]).await;
    }
}
