//! A pair's use of its replicas' lineages: the base is corrected by them before a run, and each side
//! learns from the other after it. With a peer that has none, the base alone decides.

use super::arrears;
use super::base::Base;
use super::ends::Ends;
use super::properties;
use super::survey::Survey;
use crate::job::{Job, Task};
use serde_json::json;
use state::lineage::{Arrears, Head, Lineage, Meeting};
use state::{Direction, Entry, Problem, Side, Sides};

const NOTE: &str = "lineage";

/// How the lineages stood when the base was recorded.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Noted {
    /// A side has one if all that the base has of it is in there.
    heads: Sides<Option<Head>>,
    /// The sides that were [`following`], if each had learned all that it could from the other.
    learned: Option<Sides<bool>>,
}

impl Noted {
    /// The note holds only for the generation that it names: a run without lineages may have come since.
    fn stored(base: &Base) -> Option<Self> {
        type Stored = (u64, String, [Option<(u64, u32)>; 2], Option<[bool; 2]>);
        let (generation, remote_id, mut heads, mut learned): Stored =
            serde_json::from_str(base.note(NOTE)?).ok()?;
        // The roots of a pair can change places.
        let turn = usize::from(remote_id != base.remote_id);
        heads.rotate_left(turn);
        learned.iter_mut().for_each(|sides| sides.rotate_left(turn));
        let heads = Sides(heads.map(|head| head.map(|(id, serial)| Head::new(id, serial))));
        (generation == base.generation()).then_some(Self { heads, learned: learned.map(Sides) })
    }

    fn load(base: &Base) -> Self {
        match base.is_new() {
            true => Self { heads: Sides([Some(Head::default()); 2]), learned: None },
            false => Self::stored(base).filter(|_| base.is_trusted()).unwrap_or_default(),
        }
    }

    /// Has `base` store it, with `generation` if that is about to be saved.
    pub(super) fn store(self, base: &mut Base, generation: Option<u64>) {
        if generation.is_some() || (base.is_trusted() && self != Self::load(base)) {
            let heads = self.heads.0.map(|head| head.map(|head| (head.id, head.serial)));
            let note = json!((
                generation.unwrap_or(base.generation()),
                &base.remote_id,
                heads,
                self.learned.map(|sides| sides.0)
            ));
            base.set_note(NOTE, note.to_string(), generation.is_none());
        }
    }
}

/// The sides that get the other's changes. A restore passes on no deletions. Nor may the run that fetches one
/// folder from a backup bring those that other machines' mirrors have made there.
fn following(job: &Job) -> Sides<bool> {
    let is_whole = job.direction == Direction::Both || job.scope.only.is_empty();
    Sides(Side::BOTH.map(|side| matches!(job.task, Task::Sync) && is_whole && job.direction.changes(side)))
}

/// Whether both sides still have the lineages that they had at the stored base.
pub(super) fn goes_on_from(ends: &Ends<'_>, base: &Base) -> bool {
    let now = [Some(ends.local.lineage_head()), ends.remote.lineage_head()];
    let goes_on = |(then, now): (Option<Head>, Option<Head>)| match (then, now) {
        (Some(then), Some(now)) => then.id == now.id && then.serial <= now.serial,
        (then, _) => then.is_some(),
    };
    ends.remote.abilities().lineage
        && Noted::stored(base).is_some_and(|noted| noted.heads.0.into_iter().zip(now).all(goes_on))
}

/// Whether `side` has had other runs since the base, and all the other side's deletions could have come with those.
pub(super) fn may_know_deletions(ends: &Ends<'_>, base: &Base, side: Side) -> bool {
    let now = Sides([Some(ends.local.lineage_head()), ends.remote.lineage_head()]);
    ends.meeting.as_ref().is_some_and(|meeting| !meeting.has_lost(side.other()))
        && now[side].is_some_and(|head| Some(head) != Noted::load(base).heads[side])
}

/// Asks now what [`consult`] will, for a run that is known not to be idle. With properties, or from a
/// side that may have been restored, the answer depends on what is yet to be read.
pub(super) async fn ask_ahead(ends: &mut Ends<'_>, base: &Base) -> Result<(), Problem> {
    let is_answerable = ends.carried.is_empty() && base.is_trusted();
    if !ends.remote.abilities().lineage || !matches!(ends.job.task, Task::Sync) || !is_answerable {
        return Ok(());
    }
    let query = ends.local.lineage()?.query(Noted::load(base).heads[Side::Remote], false);
    ends.remote.trace_ahead(&query).await
}

/// Corrects `base`, which was `stored` before this run caught up with unrecorded ones.
pub(super) async fn consult(
    ends: &mut Ends<'_>,
    base: &mut Base,
    stored: &Entry,
    survey: &mut Survey,
) -> Result<(), Problem> {
    let (noted, trees, is_sync) = (Noted::load(base), &survey.trees, matches!(ends.job.task, Task::Sync));
    let is_idle = is_sync
        && noted
            .learned
            .is_some_and(|then| Side::BOTH.into_iter().all(|side| then[side] || !following(ends.job)[side]))
        && !base.has_advanced()
        && survey.properties.as_mut().is_none_or(|seen| seen.is_as_agreed(base))
        && trees.0.iter().all(|tree| tree.digest().is_some() && tree.digest() == base.tree.digest())
        && noted.heads[Side::Local] == Some(ends.local.lineage_head())
        && ends.remote.lineage_head().is_none_or(|head| noted.heads[Side::Remote] == Some(head));
    ends.meeting = None;
    if is_idle || !ends.remote.abilities().lineage || (survey.scope.dry_run && !is_sync) {
        return Ok(());
    }
    let traced =
        survey.properties.as_mut().map_or_else(|| trees.clone(), |seen| seen.grafted(&ends.carried, trees));
    let is_noted = base.is_trusted() && Noted::stored(base).is_some();
    let arrears = if is_noted { arrears::load(base) } else { Arrears::default() };
    let Some(mut meeting) = meet(ends, noted, arrears, &traced).await? else { return Ok(()) };
    meeting.add_returns(&ends.local.returns(&base.remote_id)?);
    meeting.set_following(following(ends.job));
    if !ends.remote.abilities().writes {
        meeting.set_read_only();
    }
    if !base.fits {
        meeting.doubt_base();
    }
    // A pair that starts over was told to, or has a side that has gone back. Then nothing is overwritten.
    if is_sync && !survey.scope.merge && (base.is_trusted() || base.is_new()) {
        let mut corrected = meeting.correct([stored, &base.tree], trees, !base.is_trusted());
        if corrected.unread.0.iter().any(|paths| !paths.is_empty()) {
            ends.fingerprint(trees, corrected.unread).await?;
            corrected = meeting.correct([stored, &base.tree], trees, !base.is_trusted());
        }
        if !corrected.base.same(&base.tree) {
            // What the base has gained may have been renamed.
            let unread = Side::BOTH.map(|side| state::files_to_read(&corrected.base, trees, side, true));
            ends.fingerprint(trees, Sides(unread)).await?;
        }
        base.correct(corrected.base);
        survey.properties.iter_mut().for_each(|seen| seen.correct(&ends.carried, &meeting, base));
    }
    ends.meeting = Some(meeting);
    Ok(())
}

async fn meet(
    ends: &mut Ends<'_>,
    noted: Noted,
    arrears: Arrears,
    trees: &Sides<Entry>,
) -> Result<Option<Meeting>, Problem> {
    let mut remote_starts_over = false;
    // A side that has started over fits any other.
    for _ in 0..2 {
        let local = ends.local.lineage()?;
        let query = local.query(noted.heads[Side::Remote], remote_starts_over).with_arrears(
            &arrears,
            Side::Remote,
            trees,
        );
        let Some(excerpt) = ends.remote.trace(&query, &trees[Side::Remote]).await? else { break };
        if local.has_gone_back(&excerpt) {
            ends.local.distrust();
            break;
        }
        match local.must_start_over(&excerpt) {
            Some(Side::Local) => ends.local.forget_lineage(),
            Some(Side::Remote) => remote_starts_over = true,
            None => {
                return Ok(Some(local.meet(
                    noted.heads[Side::Local],
                    excerpt,
                    trees,
                    &ends.local.indexed_for_lineage()?,
                    arrears,
                )));
            }
        }
    }
    Ok(None)
}

/// The `trees` that a run has left, as the lineages see them. `None` if those have no part in it.
pub(super) async fn traced(
    ends: &mut Ends<'_>,
    base: &mut Base,
    trees: &Sides<Entry>,
) -> Result<Option<Sides<Entry>>, Problem> {
    Ok(match ends.meeting {
        None => None,
        Some(_) if ends.carried.is_empty() || !matches!(ends.job.task, Task::Sync) => Some(trees.clone()),
        Some(_) => Some(properties::look(ends, base).await?.grafted(&ends.carried, trees)),
    })
}

/// How far the local side has learned, and whether the remote side has been sent its lesson.
#[derive(Default)]
pub(super) struct Learned(Option<(Head, bool)>);

/// Once the local side is saved, has both learn from the run that has left `trees`.
pub(super) async fn teach(
    ends: &mut Ends<'_>,
    base: &mut Base,
    trees: &Sides<Entry>,
) -> Result<Learned, Problem> {
    let Some(meeting) = &ends.meeting else { return Ok(Learned::default()) };
    let (random, mut lesson) = ([(); 2].map(|()| ends.home.disk.random()), None);
    let learned = ends.local.learn(None, |latest: &Lineage| {
        let taught = latest.teach(meeting, trees, random)?;
        if taught.has_returns && base.is_trusted() {
            arrears::add_lesson(base, taught.lineage.head().serial);
        }
        lesson = Some(taught.lesson);
        Some(taught.lineage)
    });
    if let Some(lesson) = lesson.filter(|_| learned.is_some()) {
        ends.remote.learn(lesson, &trees[Side::Remote]).await?;
    }
    Ok(Learned(learned))
}

/// After the remote side has recorded: what the base has to note, if the lineages have had a part.
pub(super) async fn noted(ends: &mut Ends<'_>, Learned(learned): Learned) -> Result<Option<Noted>, Problem> {
    if ends.meeting.is_none() {
        return Ok(None);
    }
    let (remote, has_learned) = ends.remote.learned().await?;
    let local = learned.map(|(head, _)| head).or(ends.local.observed_lineage());
    Ok(Some(Noted {
        heads: Sides([local, remote]),
        learned: (has_learned && learned.is_some_and(|(_, is_alone)| is_alone)).then(|| following(ends.job)),
    }))
}
