//! What a running watch is doing. Its JSON is the same on the control socket and in `--status`.

use super::progress::Extent;
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    Idle,
    Syncing,
    Paused,
    Offline,
    /// By a guard, a `--before` command, or other trouble that needs a person.
    Held,
    /// It runs, but does not answer.
    Silent,
}

impl Activity {
    const ALL: [Self; 6] = [Self::Idle, Self::Syncing, Self::Paused, Self::Offline, Self::Held, Self::Silent];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Syncing => "syncing",
            Self::Paused => "paused",
            Self::Offline => "offline",
            Self::Held => "held",
            Self::Silent => "silent",
        }
    }
}

/// Times are in seconds since 1970.
#[derive(Clone, PartialEq)]
pub(crate) struct WatchState {
    pub process: u64,
    pub activity: Activity,
    pub since: Option<i64>,
    /// When a pause ends by itself.
    pub until: Option<i64>,
    /// What keeps it waiting.
    pub reason: Option<String>,
    pub progress: Option<Extent>,
}

impl WatchState {
    pub(crate) fn new(process: u64, activity: Activity) -> Self {
        Self { process, activity, since: None, until: None, reason: None, progress: None }
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({
            "state": self.activity.name(), "pid": self.process, "since": self.since, "until": self.until,
            "reason": self.reason, "progress": self.progress.as_ref().map(Extent::to_json),
        })
    }

    pub(crate) fn from_json(object: &Value) -> Option<Self> {
        Some(Self {
            process: object["pid"].as_u64()?,
            activity: Activity::ALL.into_iter().find(|activity| object["state"] == activity.name())?,
            since: object["since"].as_i64(),
            until: object["until"].as_i64(),
            reason: object["reason"].as_str().map(String::from),
            progress: Extent::from_json(&object["progress"]),
        })
    }
}

/// How the run went that `--wait` has asked for.
#[derive(Clone)]
pub(crate) struct Verdict {
    pub conflicts: u64,
    pub errors: u64,
    pub first_error: Option<String>,
}

impl Verdict {
    pub(crate) fn status(&self) -> u8 {
        if self.errors > 0 { 2 } else { u8::from(self.conflicts > 0) }
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({"status": self.status(), "conflicts": self.conflicts, "errors": self.errors, "last_error": self.first_error})
    }

    pub(crate) fn from_json(object: &Value) -> Option<Self> {
        Some(Self {
            conflicts: object["conflicts"].as_u64()?,
            errors: object["errors"].as_u64()?,
            first_error: object["last_error"].as_str().map(String::from),
        })
    }
}

/// The answer to `--pause`, `--resume` or `--wait` for one pair.
pub(crate) struct Steered {
    pub roots: [String; 2],
    pub profile: Option<String>,
    pub state: WatchState,
    pub verdict: Option<Verdict>,
}
