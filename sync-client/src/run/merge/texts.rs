//! The versions of one conflict as text, and the ways to make one of them.

use super::bases::Bases;
use super::command::Scratch;
use super::text::{self, Combined, MAX_SIZE, TOO_LARGE};
use crate::run::base::Base;
use crate::run::ends::Ends;
use crate::run::survey::Survey;
use state::{Cause, Conflict, Digest, Direction, Entry, Problem, RelPath, Side, Sides, unit};
use std::ffi::OsStr;
use std::path::PathBuf;

pub(crate) struct Texts {
    pub(super) path: RelPath,
    /// Where each side has its version now, and its entry there.
    pub(super) places: Sides<RelPath>,
    pub(super) entries: Sides<Entry>,
    pub(super) versions: Sides<Vec<u8>>,
    /// Or why there is none.
    pub(super) base: Result<Vec<u8>, &'static str>,
    scratch: PathBuf,
}

/// Why the sides of `conflict` may not be merged, whatever they hold.
fn obstacle(ends: &Ends<'_>, base: &Base, survey: &Survey, conflict: &Conflict) -> Option<String> {
    let trees = [&base.tree, &survey.trees[Side::Local], &survey.trees[Side::Remote]];
    let file = |side: Side| conflict.versions[side].as_ref()?.file();
    if conflict.mode_only || Side::BOTH.into_iter().any(|side| file(side).is_none_or(|file| file.corrupt)) {
        Some("it is not two versions of a file".into())
    } else if unit::is_in_unit(&conflict.path, trees, &ends.job.atomic) {
        Some("ignore files, databases, repositories and atomic folders never are".into())
    } else if ends.job.direction != Direction::Both || !ends.remote.abilities().writes {
        Some("this run cannot change both sides".into())
    } else {
        let large =
            Side::BOTH.into_iter().find(|&side| file(side).is_some_and(|file| file.size > MAX_SIZE as u64));
        large.map(|side| format!("the {side} version {TOO_LARGE}"))
    }
}

/// Has the files at `places` read, unless their fingerprints are known.
pub(super) async fn fingerprint(
    ends: &mut Ends<'_>,
    trees: &Sides<Entry>,
    mut places: Sides<Vec<RelPath>>,
) -> Result<(), Problem> {
    for side in Side::BOTH {
        let is_unread = |entry: &Entry| entry.file().is_some_and(|file| file.fingerprint.get().is_none());
        places[side].retain(|path| trees[side].at(path).is_some_and(is_unread));
    }
    if places.0.iter().all(Vec::is_empty) { Ok(()) } else { ends.fingerprint(trees, places).await.map(drop) }
}

impl Texts {
    /// Reads the versions from their `places`. The outer error is the connection's. The inner one has
    /// [`Cause::Refused`] if it will hold for as long as these versions do.
    pub(crate) async fn read(
        ends: &mut Ends<'_>,
        base: &Base,
        survey: &Survey,
        conflict: &Conflict,
        places: Sides<RelPath>,
    ) -> Result<Result<Self, Problem>, Problem> {
        if let Some(why) = obstacle(ends, base, survey, conflict) {
            return Ok(Err(Problem::refused(why)));
        }
        fingerprint(ends, &survey.trees, Sides(places.0.clone().map(|place| vec![place]))).await?;
        let [Some(local), Some(remote)] = Side::BOTH.map(|side| survey.trees[side].at(&places[side])) else {
            return Ok(Err(Problem::changed()));
        };
        let (entries, mut versions) = (Sides([local.clone(), remote.clone()]), Sides::<Vec<u8>>::default());
        for side in Side::BOTH {
            versions[side] = match ends.read(side, &places[side]).await {
                Ok(bytes)
                    if super::fingerprint_of(&entries[side]) == Some(ends.local.algorithm().of(&bytes)) =>
                {
                    bytes
                }
                Ok(_) => return Ok(Err(Problem::changed())),
                Err(problem) if problem.cause == Cause::Lost => return Err(problem),
                Err(problem) => {
                    return Ok(Err(Problem::failed(format_args!(
                        "cannot read the {side} version: {problem}"
                    ))));
                }
            };
            if let Some(flaw) = text::flaw(&versions[side]) {
                return Ok(Err(Problem::refused(format_args!("the {side} version {flaw}"))));
            }
        }
        let bases = Bases::of(base);
        // A base that both sides have had through others may never have been kept on this machine.
        let rebuilt = |fingerprint: Digest| {
            let stored = places.0.iter().find_map(|place| base.stored()?.at(place))?;
            let older = bases.text(&ends.home, super::fingerprint_of(stored)?).ok()?;
            Some(text::with_shared_edits(&older, &versions))
                .filter(|text| ends.local.algorithm().of(text) == fingerprint)
        };
        let base = match conflict.base.as_ref().and_then(super::fingerprint_of) {
            Some(fingerprint) => {
                bases.text(&ends.home, fingerprint).or_else(|why| rebuilt(fingerprint).ok_or(why))
            }
            None => Err("they have no base, as no version is known that both come from"),
        };
        Ok(Ok(Self {
            path: conflict.path.clone(),
            places,
            entries,
            versions,
            base,
            scratch: bases.scratch(),
        }))
    }

    pub(crate) fn combined(&self) -> Combined {
        Combined::of(self.base.as_deref().ok(), &self.versions)
    }

    /// Checks a result that is not our own work.
    pub(crate) fn vet(&self, result: &[u8]) -> Result<(), Problem> {
        let flaw = text::flaw_in_result(result, &self.versions);
        flaw.map_or(Ok(()), |flaw| Err(Problem::failed(format_args!("the result {flaw}"))))
    }

    pub(super) async fn through_tool(&self, tool: &OsStr, is_attended: bool) -> Result<Vec<u8>, Problem> {
        let (scratch, base) =
            (Scratch::new(self.scratch.clone(), &self.path), self.base.as_ref().map_err(Problem::failed)?);
        let result = scratch.merge(tool, base, &self.versions, is_attended).await?;
        self.vet(&result).map(|()| result).map_err(|problem| problem.during("--merge-tool"))
    }

    /// Has the user edit `draft`. It keeps their work even if that is not yet fit to be used.
    pub(crate) async fn edit(&self, draft: &mut Vec<u8>) -> Result<(), Problem> {
        let result = Scratch::new(self.scratch.clone(), &self.path).edit(draft).await?;
        let verdict = self.vet(&result);
        if !result.is_empty() {
            *draft = result;
        }
        verdict
    }
}
