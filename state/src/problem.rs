//! What went wrong, in a form that can cross the wire.

use std::{fmt, io};

/// What a [`Problem`] means for the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It did not work, and trying again at once would not help.
    Failed,
    /// Someone changed the path since the scan. Another look may settle it.
    Changed,
    /// A guard or a lack of rights forbids it.
    Refused,
    /// The disk is full.
    Full,
    /// The user asked to stop.
    Stopped,
    /// The connection is gone.
    Lost,
}

/// An error with a sentence for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// What it means for the run.
    pub cause: Cause,
    /// The sentence.
    pub text: String,
}

impl Problem {
    /// A problem of any cause.
    pub fn new(cause: Cause, text: impl fmt::Display) -> Self {
        Self { cause, text: text.to_string() }
    }

    /// Something did not work.
    pub fn failed(text: impl fmt::Display) -> Self {
        Self::new(Cause::Failed, text)
    }

    /// A guard or a lack of rights forbids something.
    pub fn refused(text: impl fmt::Display) -> Self {
        Self::new(Cause::Refused, text)
    }

    /// Someone changed a path under the run.
    pub fn changed() -> Self {
        Self::new(Cause::Changed, "it kept changing during the run; the next run will try again")
    }

    /// The user asked to stop.
    pub fn stopped() -> Self {
        Self::new(Cause::Stopped, "stopped; the next run goes on from here")
    }

    /// Puts what was being tried in front of why it failed.
    pub fn during(self, attempt: impl fmt::Display) -> Self {
        Self::new(self.cause, format_args!("{attempt}: {}", self.text))
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        let full = matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        let text = error.to_string();
        let reason = text.split(" (os error").next().unwrap_or_default();
        Self::new(if full { Cause::Full } else { Cause::Failed }, reason)
    }
}

impl From<crate::BadPath> for Problem {
    fn from(bad: crate::BadPath) -> Self {
        Self::failed(bad.0)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Problem {}
