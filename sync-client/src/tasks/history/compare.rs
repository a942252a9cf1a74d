//! Telling whether a kept version is in place already, with as little reading as can be.

use crate::run::ends::Ends;
use crate::tasks::fetch::{Wanted, read_sources};
use state::{Entry, Problem, RelPath, Side, Sides, Time, unit};
use std::collections::BTreeMap;

/// Whether `now` could be the kept version, as far as can be told without reading either.
pub(super) fn looks_like(now: &Entry, kept: &Entry) -> bool {
    match (now.file(), kept.file()) {
        (Some(now), Some(kept)) => {
            let is_coarse = now.coarse || kept.coarse;
            now.size == kept.size && (now.time == kept.time || (is_coarse && now.time.is_near(kept.time)))
        }
        _ => is_alike(now, kept),
    }
}

pub(super) fn is_corrupt(entry: &Entry) -> bool {
    entry.file().is_some_and(|file| file.corrupt)
}

pub(super) fn is_saved_after(entry: &Entry, time: Time) -> bool {
    entry.file().is_some_and(|file| file.time > time && !(file.coarse && file.time.is_near(time)))
}

pub(super) fn is_database(entry: &Entry) -> bool {
    unit::may_be_database(entry) && entry.totals().bytes > 0
}

pub(super) fn is_alike(a: &Entry, b: &Entry) -> bool {
    a.same_content(b) || (a.is_folder() && b.is_folder())
}

/// Whether `now` is the kept version, once [`read_lookalikes`] has been at both.
pub(super) fn is_back(now: Option<&Entry>, kept: &Entry) -> bool {
    now.is_some_and(|now| looks_like(now, kept) && is_alike(now, kept) && !is_corrupt(now))
}

/// Reads the versions that look just like the present files at their paths, to learn whether they are.
pub(super) async fn read_lookalikes<'a>(
    ends: &mut Ends<'_>,
    versions: impl Iterator<Item = &'a Wanted>,
    trees: &Sides<Entry>,
) -> Result<(), Problem> {
    let (mut present, mut lookalikes) = (Sides::<Vec<RelPath>>::default(), Vec::new());
    for version in versions.filter(|version| version.entry.file().is_some()) {
        for side in Side::BOTH {
            if trees[side].at(&version.path).is_some_and(|now| looks_like(now, &version.entry)) {
                lookalikes.push(version);
                present[side].push(version.path.clone());
            }
        }
    }
    read_sources(ends, lookalikes.into_iter()).await?;
    ends.fingerprint(trees, present).await.map(drop)
}

/// For each path the first of `versions` that its own side does not have in place already. Sorted by path.
pub(super) fn first_of_each(versions: impl Iterator<Item = Wanted>, trees: &Sides<Entry>) -> Vec<Wanted> {
    let mut chosen = BTreeMap::<RelPath, Wanted>::new();
    for version in versions {
        let is_in_place = |earlier: &Wanted| is_back(trees[earlier.holder].at(&earlier.path), &earlier.entry);
        if chosen.get(&version.path).is_none_or(is_in_place) {
            chosen.insert(version.path.clone(), version);
        }
    }
    chosen.into_values().collect()
}
