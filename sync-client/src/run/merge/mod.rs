//! Merging text. A conflict that may be merged is left open by the reconciler at first. Once it has
//! been tried, the run decides again: it is then a merge, or a conflict for the policy like any other.

mod bases;
mod command;
mod keep;
mod text;
mod texts;
mod write;

pub(super) use keep::{gather, tidy};
pub(crate) use texts::Texts;

pub(super) use write::write;
pub(crate) use write::{Merged, forget_bases};

use super::base::Base;
use super::ends::Ends;
use crate::job::{Job, Subject};
use state::{
    Cause, Conflict, Digest, Entry, File, Kind, Mode, Node, Plan, Policy, Problem, RelPath, Side, Sides,
};
use std::collections::{BTreeMap, BTreeSet};

/// The texts that one run holds in memory. Further conflicts wait for the next.
const MAX_MEMORY: usize = 256 << 20;
/// How many failed merges a watch remembers.
const REMEMBERED: usize = 10_000;

fn fingerprint_of(entry: &Entry) -> Option<Digest> {
    entry.file()?.fingerprint.get().copied()
}

/// Whether `--merge-text` names the file at `path`, or a folder above it.
fn matches(job: &Job, path: &RelPath) -> bool {
    !job.merge_text.is_empty() && path.lineage().any(|above| job.merge_text.matches(&above, above != *path))
}

/// The mode of a merged file. `Err` if the sides disagree, with what both grant.
fn mode(job: &Job, base: Option<&Entry>, Sides([local, remote]): &Sides<Entry>) -> Result<Mode, Mode> {
    let old = base.and_then(|base| base.mode());
    match (local.mode(), remote.mode().filter(|_| !job.no_perms)) {
        (local, Some(remote)) if local.is_none() || local == old => Ok(Some(remote)),
        (Some(local), Some(remote)) if local != remote && Some(remote) != old => {
            Err(Some((local | remote) & 0o700 | local & remote))
        }
        (local, _) => Ok(local.or(old)),
    }
}

enum Verdict {
    Merged(Merged),
    /// These versions cannot be merged, so the policy settles them.
    Refused(String),
    /// They may be by a later run, so the conflict stays open.
    Later(String),
}

struct Attempt {
    base: Option<Digest>,
    versions: Sides<Entry>,
    verdict: Verdict,
}

/// What a decision makes of the conflicts that have to do with merging.
#[derive(Default)]
pub(super) struct Merging {
    pub merges: Vec<Merged>,
    /// Why a conflict was not merged.
    pub reasons: BTreeMap<RelPath, String>,
    /// Those that are yet to be tried.
    pub untried: Vec<Conflict>,
}

/// What has been tried for a pair.
#[derive(Default)]
pub(super) struct Merges {
    attempts: BTreeMap<RelPath, Attempt>,
    /// The paths that this run has handed to a tool or a person, with the places of their versions.
    /// It does so once, so that a save wins.
    handed_out: BTreeMap<RelPath, Sides<RelPath>>,
    /// Whether it has done so since the sides were last scanned.
    is_stale: bool,
    memory: usize,
}

impl Merges {
    /// Between runs. The failures stay, so that a watch does not run a tool on the same versions again.
    pub(super) fn reset(&mut self) {
        let mut attempts = std::mem::take(self).attempts;
        attempts.retain(|_, attempt| matches!(attempt.verdict, Verdict::Refused(_)));
        if attempts.len() <= REMEMBERED {
            self.attempts = attempts;
        }
    }

    /// The verdict on just these versions.
    fn verdict(&self, path: &RelPath, base: Option<&Entry>, now: Sides<&Entry>) -> Option<&Verdict> {
        let attempt = self.attempts.get(path)?;
        let is_same = |side: Side| {
            let (then, now) = (&attempt.versions[side], now[side]);
            // One that was refused for its size or its place has never been read.
            let is_unread = fingerprint_of(then).is_none() && then.totals() == now.totals();
            is_unread || (then.same_content(now) && then.mode() == now.mode())
        };
        (attempt.base == base.and_then(fingerprint_of) && Side::BOTH.into_iter().all(is_same))
            .then_some(&attempt.verdict)
    }

    /// Whether `now` are two edits of a file that the job merges unasked.
    fn is_wanted(job: &Job, path: &RelPath, base: Option<&Entry>, now: Sides<&Entry>) -> bool {
        let is_edited =
            |now: &&Entry| now.file().is_some() && !base.is_some_and(|base| base.same_content(now));
        // The user who looks at one conflict on the page says what becomes of it.
        let is_reviewed = job
            .review
            .as_ref()
            .is_some_and(|review| matches!(&review.subject, Subject::Conflict(shown) if shown == path));
        !is_reviewed
            && now.0.iter().all(is_edited)
            && !now[Side::Local].same_content(now[Side::Remote])
            && matches(job, path)
    }

    /// Whether no policy may settle a conflict at `path`.
    pub(super) fn holds_back(&self, job: &Job, path: &RelPath, base: &Entry, trees: &Sides<Entry>) -> bool {
        if job.merge_text.is_empty() {
            return false;
        }
        let (base, [Some(local), Some(remote)]) =
            (base.at(path), trees.0.each_ref().map(|tree| tree.at(path)))
        else {
            return false;
        };
        Self::is_wanted(job, path, base, Sides([local, remote]))
            && !matches!(self.verdict(path, base, Sides([local, remote])), Some(Verdict::Refused(_)))
    }

    /// Takes the conflicts that are merged out of `plan`.
    pub(super) fn sort_out(&self, job: &Job, plan: &mut Plan) -> Merging {
        let mut merging = Merging::default();
        plan.conflicts.retain(|conflict @ Conflict { path, base, versions, .. }| {
            let Sides([Some(local), Some(remote)]) = versions else { return true };
            let (base, now) = (base.as_ref(), Sides([local, remote]));
            match self.verdict(path, base, now) {
                Some(Verdict::Merged(merged)) => {
                    merging.merges.push(merged.clone());
                    return false;
                }
                Some(Verdict::Refused(why) | Verdict::Later(why)) => {
                    _ = merging.reasons.insert(path.clone(), why.clone())
                }
                None if self.handed_out.contains_key(path) => {
                    merging.reasons.insert(path.clone(), "it was saved again during the merge".into());
                }
                None if Self::is_wanted(job, path, base, now) => merging.untried.push(conflict.clone()),
                None => {}
            }
            true
        });
        merging
    }

    /// Tries to merge `conflict`, of which `texts` were read.
    pub(super) async fn attempt(
        &mut self,
        ends: &Ends<'_>,
        conflict: &Conflict,
        texts: Result<Texts, Problem>,
    ) {
        let result = match &texts {
            Ok(texts) => self.merge(ends, conflict, texts).await.map(|text| (texts, text)),
            Err(problem) => Err(problem.clone()),
        };
        let verdict = match result {
            Ok((texts, text)) => return self.accept(ends, conflict, texts, text),
            Err(Problem { cause: Cause::Refused, text }) => Verdict::Refused(text),
            Err(Problem { text, .. }) => Verdict::Later(text),
        };
        let versions = texts.map(|texts| texts.entries).ok().or_else(|| {
            let Sides([local, remote]) = conflict.versions.clone();
            Some(Sides([local?, remote?]))
        });
        if let Some(versions) = versions {
            self.note(conflict, versions, verdict);
        }
    }

    async fn merge(
        &mut self,
        ends: &Ends<'_>,
        conflict: &Conflict,
        texts: &Texts,
    ) -> Result<Vec<u8>, Problem> {
        texts.base.as_ref().map_err(Problem::refused)?;
        mode(ends.job, conflict.base.as_ref(), &texts.entries)
            .map_err(|_| Problem::refused("the permissions conflict too"))?;
        match &ends.job.merge_tool {
            _ if self.memory > MAX_MEMORY => {
                Err(Problem::failed("one run merges at most 256 MiB, so run again"))
            }
            Some(_) if ends.job.scope.dry_run => Err(Problem::failed(match ends.job.policy {
                None | Some(Policy::Skip) => "a dry run does not start --merge-tool",
                Some(_) => "a dry run does not start --merge-tool. If that fails, --conflict settles it",
            })),
            Some(tool) => {
                self.hand_out(texts);
                texts.through_tool(tool, ends.ui.settles_conflicts()).await.map_err(Problem::refused)
            }
            None => {
                let combined = texts.combined();
                turn::spend(1000).await;
                combined
                    .is_clean
                    .then_some(combined.text)
                    .ok_or_else(|| Problem::refused("the edits overlap or touch"))
            }
        }
    }

    /// Hears that a tool or a person is at work on `texts`, which takes time.
    pub(super) fn hand_out(&mut self, texts: &Texts) {
        self.handed_out.insert(texts.path.clone(), texts.places.clone());
        self.is_stale = true;
    }

    fn places(&self, side: Side) -> Vec<RelPath> {
        let both = self.handed_out.iter().flat_map(|(path, places)| [path, &places[side]]);
        both.cloned().collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The places that have to be scanned again before anything is written.
    pub(super) fn take_stale(&mut self) -> Option<Vec<RelPath>> {
        std::mem::take(&mut self.is_stale).then(|| Side::BOTH.map(|side| self.places(side)).concat())
    }

    /// Takes in a new survey: has what was handed out read again, and moves the base on for half-written merges.
    pub(super) async fn meet(
        &self,
        ends: &mut Ends<'_>,
        base: &mut Base,
        trees: &Sides<Entry>,
    ) -> Result<(), Problem> {
        texts::fingerprint(ends, trees, Sides(Side::BOTH.map(|side| self.places(side)))).await?;
        write::catch_up(ends, base, trees).await
    }

    /// Makes `text` the outcome of `conflict`, for as long as the sides hold `texts`.
    pub(super) fn accept(&mut self, ends: &Ends<'_>, conflict: &Conflict, texts: &Texts, text: Vec<u8>) {
        let file = File {
            size: text.len() as u64,
            time: ends.home.disk.now(),
            mode: mode(ends.job, conflict.base.as_ref(), &texts.entries).unwrap_or_else(|granted| granted),
            fingerprint: ends.local.algorithm().of(&text).into(),
            ..File::default()
        };
        let remote = (texts.entries[Side::Remote].clone(), texts.versions[Side::Remote][..].into());
        self.memory += text.len() + texts.versions[Side::Remote].len();
        let (path, entry) = (conflict.path.clone(), Node::new(conflict.path.name(), Kind::File(file)));
        self.note(
            conflict,
            texts.entries.clone(),
            Verdict::Merged(Merged { path, entry, text: text.into(), remote }),
        );
    }

    fn note(&mut self, conflict: &Conflict, versions: Sides<Entry>, verdict: Verdict) {
        let base = conflict.base.as_ref().and_then(fingerprint_of);
        self.attempts.insert(conflict.path.clone(), Attempt { base, versions, verdict });
    }
}
