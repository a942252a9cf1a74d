//! Questions to the user. The loop keeps running while one waits, so the connection stays alive.

use super::line::{amount, kind};
use super::{Phase, Ui};
use crate::pair::{Answers, Pair};
use replica::Scope;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use state::text::{harmless, printable};
use state::{Conflict, Entry, Kind, Policy, Problem, RuleSource, Side};
use std::io::{Write, stderr, stdin};
use std::time::Duration;

fn tell(text: impl std::fmt::Display) {
    let _ = write!(stderr(), "{text}");
}

/// One line from standard input. `None` at its end, or on a signal.
async fn answer(prompt: &str) -> Option<String> {
    tell(format_args!("{prompt} "));
    let (input, mut line) = (stdin(), Vec::new());
    while !turn::stopping() && line.len() < 1024 {
        if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&Timespec::default())).unwrap_or(0) == 0 {
            turn::sleep(Duration::from_millis(20)).await;
            continue;
        }
        let mut byte = [0];
        match rustix::io::read(&input, &mut byte).unwrap_or(0) {
            0 if line.is_empty() => break,
            1 if byte != *b"\n" => line.extend(byte),
            _ => return Some(String::from_utf8_lossy(&line).trim().into()),
        }
    }
    tell("\n");
    None
}

fn is_yes(answer: Option<&str>) -> bool {
    answer.is_some_and(|answer| matches!(&*answer.to_lowercase(), "y" | "yes"))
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

/// Puts each conflict to the user, until one answer is given for all the rest.
pub(crate) async fn settle(
    pair: &mut Pair<'_>,
    conflicts: &[Conflict],
    answers: &mut Answers,
) -> Result<(), Problem> {
    for (index, conflict) in conflicts.iter().enumerate() {
        if answers.rest.is_some() || answers.each.contains_key(&conflict.path) {
            continue;
        }
        tell(format_args!(
            "\nConflict {} of {}: {} ({})\n",
            index + 1,
            conflicts.len(),
            conflict.path,
            super::plan::reason(conflict)
        ));
        let time = |side: Side| Some(conflict.versions[side].as_ref()?.file()?.time);
        for (side, root) in Side::BOTH
            .into_iter()
            .zip([printable(pair.job.local.as_os_str().as_encoded_bytes()), pair.job.target.to_string()])
        {
            let newer = if time(side.other()).is_some() && time(side) > time(side.other()) {
                "  (newer)"
            } else {
                ""
            };
            tell(format_args!(
                "  {side:6}  in {root}\n          {}{newer}\n",
                describe(conflict.versions[side].as_ref())
            ));
        }
        let is_small = |entry: &Option<Entry>| {
            entry
                .as_ref()
                .and_then(|entry| entry.file())
                .is_some_and(|file| file.size <= RuleSource::MAX_SIZE as u64)
        };
        let diff = if conflict.versions.0.iter().all(is_small) && !conflict.mode_only {
            ", or see the [d]iff"
        } else {
            ""
        };
        let rest =
            if index + 1 < conflicts.len() { " A capital letter answers for all the rest." } else { "" };
        loop {
            let reply = answer(&format!("Keep [l]ocal, [r]emote or [b]oth, [s]kip{diff}?{rest}"))
                .await
                .unwrap_or("S".into());
            let policy = match &*reply.to_lowercase() {
                "l" | "local" => Policy::Prefer(Side::Local),
                "r" | "remote" => Policy::Prefer(Side::Remote),
                "b" | "both" => Policy::KeepBoth,
                "s" | "skip" | "" => Policy::Skip,
                "d" | "diff" if !diff.is_empty() => {
                    show_diff(pair, conflict).await?;
                    continue;
                }
                _ => {
                    tell(
                        "Type one of the letters in brackets. The version that loses goes to the history; Ctrl-C leaves all as it is.\n",
                    );
                    continue;
                }
            };
            answers.each.insert(conflict.path.clone(), policy);
            answers.rest = reply.starts_with(char::is_uppercase).then_some(policy);
            break;
        }
    }
    Ok(())
}

async fn show_diff(pair: &mut Pair<'_>, conflict: &Conflict) -> Result<(), Problem> {
    let mut texts = Vec::new();
    for side in Side::BOTH {
        match pair.read(side, &conflict.path).await {
            Ok(bytes) if !bytes.contains(&0) => texts.push(String::from_utf8_lossy(&bytes).into_owned()),
            Ok(_) => tell(format_args!("The {side} version is not text.\n")),
            Err(problem) if problem.cause == state::Cause::Lost => return Err(problem),
            Err(problem) => {
                tell(format_args!("Cannot read the {side} version: {}\n", harmless(&problem.text)))
            }
        }
    }
    if let [local, remote] = &texts[..] {
        let diff = similar::TextDiff::configure().timeout(Duration::from_secs(2)).diff_lines(local, remote);
        for line in diff.unified_diff().header("local", "remote").to_string().lines() {
            let colour = [('-', 31), ('+', 32)]
                .into_iter()
                .find(|(sign, _)| line.starts_with(*sign))
                .map_or(0, |(_, colour)| colour);
            tell(format_args!("{}\n", pair.ui.paint(colour, harmless(&line.replace('\t', "    ")))));
        }
    }
    Ok(())
}

impl Ui {
    pub(crate) fn asks_about_conflicts(&self) -> bool {
        self.asks
    }

    /// For `--confirm`: has `show` list what is planned, and asks whether to carry it out.
    pub(crate) async fn confirm(&self, show: impl FnOnce(&Self)) -> bool {
        let before = self.summary.borrow().clone();
        show(self);
        let counts = self.summary.replace(before).counts(true);
        let confirmed = is_yes(answer(&format!("{counts}. Go on? [y/N]")).await.as_deref());
        self.muted.set(confirmed && !self.json);
        confirmed
    }

    /// Offers at a terminal whichever of `--allow-mass-delete` and `--merge` a guard has named.
    /// The guard may be the server's, of which only the text comes.
    pub(crate) async fn ask_consent(&self, refusal: &Problem, scope: &mut Scope) -> bool {
        let delete = refusal.text.contains("--allow-mass-delete") && !scope.allow_mass_delete;
        let merge = refusal.text.contains("--merge") && !scope.merge;
        if !self.attended || !(delete || merge) {
            return false;
        }
        self.progress.set_phase(Phase::Idle);
        self.warn(refusal);
        let prompt = if delete {
            "Delete them? [y]es, [m]erge to copy them back instead, or [N]o:"
        } else {
            "Make it anew from the other side? [y/N]"
        };
        let reply = answer(prompt).await;
        let (yes, wants_merge) = (is_yes(reply.as_deref()), matches!(reply.as_deref(), Some("m" | "merge")));
        scope.allow_mass_delete |= delete && yes;
        scope.merge |= wants_merge || (yes && !delete);
        self.muted.set(!yes && !wants_merge);
        yes || wants_merge
    }
}
