//! Finding, for a file that is about to be sent, one that its receiver has and that is much like it.
//!
//! Names and sizes suggest a few candidates for each file, and samples of their content decide.

use super::{SAMPLE_SCALE, Wanted, cut, sample};
use crate::run::ends::Ends;
use replica::{Basis, Cut};
use state::{Effect, Entry, Plan, Problem, RelPath, Side, Sides};
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};

/// A file gets one candidate for so many of its bytes, so that looking costs about what reading it does.
/// A smaller one is compared only with files that the run takes away.
const BYTES_A_CANDIDATE: u64 = 256 * 1024;
const CANDIDATES: (u64, u64) = (4, 64);
/// The most candidates of one side in a run.
const MAX_CANDIDATES: usize = 16 * 1024;
/// A model is at most so many times larger or smaller than its file.
const MAX_RATIO: u64 = 16;
/// So many bytes of new files are searched from end to end, which finds a model however far its
/// content has shifted. Further files are only sampled.
const SEARCHED: u64 = 256 << 20;
/// A chunk that more candidates have, such as one of zeros, tells nothing.
const MAX_HOLDERS: usize = 64;

/// The paths that a plan deletes, moves or writes over on one side.
pub(super) struct Touched(BTreeSet<RelPath>);

impl Touched {
    pub(super) fn by(plan: &Plan, side: Side) -> Self {
        let takes =
            |effect: &Effect| matches!(effect, Effect::Delete { .. } | Effect::Write { old: Some(_), .. });
        Self(
            plan.actions_of(side)
                .filter(|action| takes(&action.effect))
                .map(|action| action.path())
                .collect(),
        )
    }

    pub(super) fn has(&self, path: &RelPath) -> bool {
        !self.0.is_empty() && path.lineage().any(|above| self.0.contains(&above))
    }
}

/// The receiver's large files, and the orders in which neighbours may be related.
struct Stock {
    files: Vec<Wanted>,
    is_touched: Vec<bool>,
    by_path: Vec<usize>,
    by_name: Vec<usize>,
    by_size: Vec<usize>,
    touched_by_size: Vec<usize>,
}

/// Adds `entry`, which lies at `path`, or what is in it.
fn large_files(path: RelPath, entry: &Entry, found: &mut Vec<Wanted>) {
    for child in entry.opened().children().iter().filter(|child| is_large(child)) {
        large_files(path.join(&child.name), child, found);
    }
    found.extend(entry.file().filter(|_| is_large(entry)).map(|file| Wanted { path, size: file.size }));
}

fn is_large(entry: &Entry) -> bool {
    entry.totals().bytes >= Basis::WORTHWHILE
}

/// The items of `order` around the first that is not `before`, nearest first.
fn around(order: &[usize], before: impl Fn(usize) -> bool, reach: usize) -> Vec<usize> {
    let (below, above) = order.split_at(order.partition_point(|&index| before(index)));
    let pairs = (0..reach).map(|step| [above.get(step), below.iter().rev().nth(step)]);
    pairs.flatten().flatten().copied().collect()
}

impl Stock {
    /// If each of `wanted` has an old version in it, only the files that the run touches can be models.
    fn of(tree: &Entry, touched: &Touched, wanted: &[Wanted]) -> Self {
        let is_edit =
            |file: &Wanted| tree.at(&file.path).is_some_and(|old| !old.is_folder() && is_large(old));
        let everything = BTreeSet::from([RelPath::default()]);
        let tops = if wanted.iter().all(is_edit) { &touched.0 } else { &everything };
        let mut files = Vec::new();
        for (path, entry) in tops.iter().filter_map(|path| Some((path.clone(), tree.at(path)?))) {
            large_files(path, entry, &mut files);
        }
        let is_touched: Vec<_> = files.iter().map(|file| touched.has(&file.path)).collect();
        let [mut by_path, mut by_name, mut by_size] = [(); 3].map(|()| Vec::from_iter(0..files.len()));
        by_path.sort_by_key(|&index| &files[index].path);
        by_name.sort_by_key(|&index| (files[index].path.name(), files[index].size));
        by_size.sort_by_key(|&index| files[index].size);
        let touched_by_size = by_size.iter().copied().filter(|&index| is_touched[index]).collect();
        Self { files, is_touched, by_path, by_name, by_size, touched_by_size }
    }

    /// The candidates for `file` that `suits` lets through, from each order in turn.
    fn candidates(&self, file: &Wanted, suits: impl Fn(usize) -> bool) -> Vec<usize> {
        let count = (file.size / BYTES_A_CANDIDATE).clamp(CANDIDATES.0, CANDIDATES.1) as usize;
        let (files, name) = (&self.files, (file.path.name(), file.size));
        let mut lists = [
            around(&self.touched_by_size, |index| files[index].size < file.size, count),
            around(&self.by_name, |index| (files[index].path.name(), files[index].size) < name, count),
            around(&self.by_size, |index| files[index].size < file.size, count),
            around(&self.by_path, |index| files[index].path < file.path, count),
        ];
        for list in &mut lists {
            list.retain(|&index| {
                let size = files[index].size;
                size.max(file.size) / MAX_RATIO <= size.min(file.size) && suits(index)
            });
        }
        lists[0].sort_by_key(|&index| files[index].size.abs_diff(file.size));
        lists[1].sort_by_key(|&index| files[index].path.name() != name.0);
        lists[2].sort_by_key(|&index| files[index].size.abs_diff(file.size));
        let in_turn = (0..2 * count).flat_map(|rank| lists.iter().filter_map(move |list| list.get(rank)));
        let mut seen = HashSet::new();
        in_turn.copied().filter(|&index| seen.insert(index)).take(count).collect()
    }
}

/// For each of `files`, which `side` is to get, a better model than its old version, if there is one.
pub(super) async fn find(
    ends: &mut Ends<'_>,
    trees: &Sides<Entry>,
    side: Side,
    touched: &Touched,
    files: &[Wanted],
) -> Result<Vec<Option<Wanted>>, Problem> {
    let stock = Stock::of(&trees[side], touched, files);
    let (mut cuts, mut seekers, mut sampled) = (Sides::<Vec<Cut>>::default(), Vec::new(), BTreeSet::new());
    let mut unsearched = SEARCHED;
    for (number, file) in files.iter().enumerate() {
        turn::spend(5).await;
        let own = stock.by_path.binary_search_by_key(&&file.path, |&index| &stock.files[index].path);
        let own = own.ok().map(|at| stock.by_path[at]);
        let distance = |index: usize| stock.files[index].size.abs_diff(file.size);
        let candidates = stock.candidates(file, |index| match own {
            // Most such files were edited in place. It takes a sign of a rename to look further.
            Some(own) => {
                let is_gone = || trees[side.other()].at(&stock.files[index].path).is_none();
                index != own && stock.is_touched[index] && (distance(index) < distance(own) || is_gone())
            }
            None => stock.is_touched[index] || file.size >= BYTES_A_CANDIDATE,
        });
        if candidates.is_empty() || sampled.len() >= MAX_CANDIDATES {
            continue;
        }
        sampled.extend(candidates.into_iter().chain(own));
        seekers.push((number, own));
        cuts[side.other()].push(match unsearched.checked_sub(file.size).filter(|_| own.is_none()) {
            Some(rest) => {
                unsearched = rest;
                Cut::new(file.path.clone(), SAMPLE_SCALE, vec![(0, file.size)])
            }
            None => sample(file),
        });
    }
    cuts[side].extend(sampled.iter().map(|&index| sample(&stock.files[index])));
    let chunks = cut(ends, &cuts).await?;

    let mut holders = HashMap::<u64, Vec<usize>>::new();
    for (&index, chunks) in sampled.iter().zip(&chunks[side]) {
        for hash in chunks.iter().map(|chunk| chunk.hash).collect::<HashSet<_>>() {
            holders.entry(hash).or_default().push(index);
        }
    }
    let mut models: Vec<_> = files.iter().map(|_| None).collect();
    for (&(number, own), chunks) in seekers.iter().zip(&chunks[side.other()]) {
        turn::spend(chunks.len() as u64).await;
        let (file, mut hits) = (&files[number], HashMap::<usize, usize>::new());
        for hash in chunks.iter().map(|chunk| chunk.hash).collect::<HashSet<_>>() {
            let holders = holders.get(&hash).filter(|holders| holders.len() <= MAX_HOLDERS);
            holders.into_iter().flatten().for_each(|&index| *hits.entry(index).or_default() += 1);
        }
        let best = hits.into_iter().max_by_key(|&(index, hits)| {
            (hits, Some(index) == own, Reverse(stock.files[index].size.abs_diff(file.size)), index)
        });
        models[number] = best.filter(|&(index, _)| Some(index) != own).map(|(index, _)| {
            let Wanted { path, size } = &stock.files[index];
            Wanted { path: path.clone(), size: *size }
        });
    }
    Ok(models)
}
