//! Questions to the user. The loop keeps running while one waits, so the connection stays alive.

use super::console::Console;
use super::text::{amount, counts};
use crate::event::line::kind;
use crate::event::summary::Summary;
use crate::event::{Answer, Asker, Later, Question, Sequel};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::getpgrp;
use rustix::termios::tcgetpgrp;
use settings::{tell, wrapped};
use state::text::{harmless, printable};
use state::{Conflict, Entry, Guard, Kind, Policy, Problem, RuleSource, Side, Sides};
use std::io::{stderr, stdin};
use std::rc::Rc;
use std::time::Duration;

/// One line that leads up to a question.
fn explain(line: &str) {
    let indent = line.len() - line.trim_start().len();
    tell(format_args!("{}\n", wrapped(stderr(), line, indent)));
}

/// Ends the line of a question that got no answer, however the wait for it ends.
struct OpenLine {
    is_answered: bool,
}

impl Drop for OpenLine {
    fn drop(&mut self) {
        if !self.is_answered {
            tell("\n");
        }
    }
}

/// One line from standard input. `None` at its end, or on a signal.
async fn answer(prompt: &str) -> Option<String> {
    tell(format_args!("{} ", wrapped(stderr(), prompt, 0)));
    let (input, mut line, mut open) = (stdin(), Vec::new(), OpenLine { is_answered: false });
    while !turn::stopping() && line.len() < 1024 {
        if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&Timespec::default())).unwrap_or(0) == 0 {
            turn::sleep(Duration::from_millis(20)).await;
            continue;
        }
        let mut byte = [0];
        match rustix::io::read(&input, &mut byte).unwrap_or(0) {
            0 if line.is_empty() => break,
            1 if byte != *b"\n" => line.extend(byte),
            _ => {
                open.is_answered = true;
                return Some(String::from_utf8_lossy(&line).trim().into());
            }
        }
    }
    None
}

fn is_yes(answer: Option<&str>) -> bool {
    answer.is_some_and(|answer| matches!(&*answer.to_lowercase(), "y" | "yes"))
}

async fn go_on(planned: &Summary) -> Answer {
    let reply = answer(&format!("{}. Go on? [y/N]", counts(planned, true))).await;
    if is_yes(reply.as_deref()) { Answer::Yes } else { Answer::No }
}

fn describe(entry: Option<&Entry>) -> String {
    let Some(entry) = entry else { return "deleted".into() };
    let mode = entry.mode().map(|mode| format!("  mode {mode:03o}")).unwrap_or_default();
    match &entry.kind {
        Kind::File(file) => format!(
            "file    {:>10}  {}{mode}",
            amount("file", entry.totals()),
            settings::format_time(file.time, "%F %T")
        ),
        Kind::Link(target) => format!("link    to {}", printable(target)),
        _ => format!("{}  {}{mode}", kind(entry), amount(kind(entry), entry.totals())),
    }
}

/// Asks on standard error, and reads the answers from standard input.
pub(crate) struct Prompt {
    pub console: Rc<Console>,
    /// The two roots, fit to print.
    pub roots: Sides<String>,
    pub settles_conflicts: bool,
    pub overrules_guards: bool,
    pub checks_first_sync: bool,
}

impl Asker for Prompt {
    fn settles_conflicts(&self) -> bool {
        self.settles_conflicts
    }

    fn overrules_guards(&self) -> bool {
        self.overrules_guards
    }

    /// A job that the shell has put in the background would hang on the question.
    fn checks_first_sync(&self) -> bool {
        self.checks_first_sync && !tcgetpgrp(stdin()).is_ok_and(|foreground| foreground != getpgrp())
    }

    fn ask<'a>(&'a self, question: Question<'a>) -> Later<'a, Answer> {
        Box::pin(async move {
            self.console.clear_progress();
            match question {
                Question::Confirm(planned) => go_on(planned).await,
                Question::FirstSync(planned) => {
                    explain("Both folders already hold files, and --undo does not remove what a sync adds.");
                    Side::BOTH
                        .into_iter()
                        .for_each(|side| explain(&format!("  {side:6}  {}", self.roots[side])));
                    go_on(planned).await
                }
                Question::Consent(guard, problem) => self.consent(guard, problem).await,
                Question::Conflict { conflict, reason, index, total, can_merge, can_edit, sequel } => {
                    match sequel {
                        Some(Sequel::Diff(contents)) => self.show_diff(contents),
                        Some(Sequel::Failure(problem)) => {
                            explain(&format!("Nothing was changed: {}.", harmless(&problem.text)));
                        }
                        None => self.introduce(conflict, reason, index, total),
                    }
                    if index == 0 && total > 1 && sequel.is_none() {
                        explain("Answer with a capital letter to settle all the rest the same way.");
                    }
                    choose(conflict, can_merge, can_edit).await
                }
            }
        })
    }
}

impl Prompt {
    async fn consent(&self, guard: Guard, problem: &Problem) -> Answer {
        self.console.warn(problem);
        let prompt = match guard {
            Guard::MissingRoot => "Create it again, and fill it from the other side? [y/N]",
            Guard::Rollback => {
                "Roll the other side back too? [y]es, [m]erge to keep its work instead, or [N]o:"
            }
            Guard::Deletion => "Delete them? [y]es, [m]erge to copy them back instead, or [N]o:",
            _ => return Answer::No,
        };
        match answer(prompt).await.as_deref() {
            reply if is_yes(reply) => Answer::Yes,
            Some("m" | "merge") => Answer::Merge,
            _ => Answer::No,
        }
    }

    fn introduce(&self, conflict: &Conflict, reason: &str, index: usize, total: usize) {
        explain("");
        explain(&format!("Conflict {} of {total}: {} ({})", index + 1, conflict.path, harmless(reason)));
        let time = |side: Side| Some(conflict.versions[side].as_ref()?.file()?.time);
        for side in Side::BOTH {
            let is_newer = time(side.other()).is_some() && time(side) > time(side.other());
            let (version, newer) =
                (describe(conflict.versions[side].as_ref()), if is_newer { "  (newer)" } else { "" });
            explain(&format!("  {side:6}  in {}", self.roots[side]));
            explain(&format!("          {version}{newer}"));
        }
    }

    fn show_diff(&self, contents: &Sides<Result<Vec<u8>, Problem>>) {
        let mut texts = Vec::new();
        for side in Side::BOTH {
            match &contents[side] {
                Ok(bytes) if !bytes.contains(&0) => texts.push(String::from_utf8_lossy(bytes).into_owned()),
                Ok(_) => tell(format_args!("The {side} version is not text.\n")),
                Err(problem) => {
                    explain(&format!("Cannot read the {side} version: {}", harmless(&problem.text)))
                }
            }
        }
        let [local, remote] = &texts[..] else { return };
        let diff = similar::TextDiff::configure().timeout(Duration::from_secs(2)).diff_lines(local, remote);
        for line in diff.unified_diff().header("local", "remote").to_string().lines() {
            let colour = match line.chars().next() {
                Some('-') => 31,
                Some('+') => 32,
                _ => 0,
            };
            tell(format_args!("{}\n", self.console.paint(colour, harmless(&line.replace('\t', "    ")))));
        }
    }
}

async fn choose(conflict: &Conflict, can_merge: bool, can_edit: bool) -> Answer {
    let is_small = |entry: &Option<Entry>| {
        entry
            .as_ref()
            .and_then(|entry| entry.file())
            .is_some_and(|file| file.size <= RuleSource::MAX_SIZE as u64)
    };
    let has_diff = conflict.versions.0.iter().all(is_small) && !conflict.mode_only;
    let offers = [(can_merge, ", [m]erge"), (can_edit, ", [e]dit"), (has_diff, ", or see the [d]iff")];
    let more: String =
        offers.into_iter().filter_map(|(is_offered, words)| is_offered.then_some(words)).collect();
    loop {
        let reply =
            answer(&format!("Keep [l]ocal, [r]emote or [b]oth, [s]kip{more}?")).await.unwrap_or("S".into());
        let policy = match &*reply.to_lowercase() {
            "l" | "local" => Policy::Prefer(Side::Local),
            "r" | "remote" => Policy::Prefer(Side::Remote),
            "b" | "both" => Policy::KeepBoth,
            "s" | "skip" | "" => Policy::Skip,
            "d" | "diff" if has_diff => return Answer::ShowDiff,
            "m" | "merge" if can_merge => return Answer::MergeText { for_all: reply.starts_with('M') },
            "e" | "edit" if can_edit => return Answer::Edit,
            _ => {
                explain(
                    "Type one of the letters in brackets. The version that you do not keep goes to the history. Ctrl-C stops without changing anything.",
                );
                continue;
            }
        };
        return Answer::Settle { policy, for_all: reply.starts_with(char::is_uppercase) };
    }
}
