//! Equal files in one run: the first travels, and the receiver copies the others from it.

use super::{Wanted, cut, sample};
use crate::run::ends::Ends;
use replica::Basis;
use state::{Digest, Entry, Origin, Problem, RelPath, Side, Sides, Step};
use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;

/// In a large tree most small files have the size of another. So only this many bytes of the files
/// under that size are read in advance.
const SMALL: (u64, u64) = (16 << 20, 256 * 1024);
/// Larger files are read whole only if their samples agree.
const WORTH_SAMPLING: u64 = 4 << 20;
/// The most files of one side that are looked at. The largest are picked.
const MAX_FILES: usize = 50_000;

/// The equal files that one side is to get.
#[derive(Default)]
pub(in crate::run) struct Twins {
    /// For each content, where it has been sent, once it has.
    firsts: RefCell<HashMap<Digest, Option<RelPath>>>,
    copies: RefCell<Vec<Step>>,
    /// The sender's tree, if there are any.
    source: Option<Entry>,
}

/// The `files` that share their key with another, and the bytes of all but the first of each key.
fn alike<K: Hash + Eq>(files: Vec<(Wanted, K)>) -> (Vec<Wanted>, u64) {
    let (mut counts, mut spare) = (HashMap::<&K, u64>::new(), 0u64);
    for (file, key) in &files {
        let count = counts.entry(key).or_default();
        spare = spare.saturating_add(if *count > 0 { file.size } else { 0 });
        *count += 1;
    }
    let shared: Vec<_> = files.iter().map(|(_, key)| counts[key] > 1).collect();
    (files.into_iter().zip(shared).filter(|(_, shared)| *shared).map(|((file, _), _)| file).collect(), spare)
}

impl Twins {
    /// Finds them among the `wanted` files, and has `sender` read those that may be equal.
    pub(super) async fn find<I: Iterator<Item = Wanted>>(
        ends: &mut Ends<'_>,
        trees: &Sides<Entry>,
        sender: Side,
        wanted: impl Fn() -> I,
    ) -> Result<Self, Problem> {
        let (mut sizes, mut total) = (HashMap::<u64, u64>::new(), 0u64);
        for file in wanted() {
            *sizes.entry(file.size).or_default() += 1;
            total = total.saturating_add(file.size);
        }
        let mut shared: Vec<_> = sizes.into_iter().filter(|(_, count)| *count > 1).collect();
        shared.sort_by_key(|&(size, _)| Reverse(size));
        let (mut small, mut count) = (0u64, 0);
        let affordable = shared.into_iter().take_while(|&(size, files)| {
            let has_room = small < SMALL.0 && count < MAX_FILES as u64;
            small += if size < SMALL.1 { size * files } else { 0 };
            count += files;
            has_room
        });
        let sizes: HashMap<_, _> = affordable.collect();
        // The question and the copies each cost a round trip.
        let is_worthwhile = |spare: u64| spare >= (total / 16).clamp(Basis::WORTHWHILE, 1 << 20);
        if !is_worthwhile(
            sizes.iter().map(|(size, count)| size.saturating_mul(count - 1)).fold(0, u64::saturating_add),
        ) {
            return Ok(Self::default());
        }
        let files: Vec<_> =
            wanted().filter(|file| sizes.contains_key(&file.size)).take(2 * MAX_FILES).collect();
        let fingerprint = |file: &Wanted| trees[sender].at(&file.path)?.file()?.fingerprint.get().copied();

        let mut cuts = Sides::<Vec<_>>::default();
        let is_sampled = |file: &Wanted| file.size >= WORTH_SAMPLING;
        if files.iter().any(|file| is_sampled(file) && fingerprint(file).is_none()) {
            cuts[sender].extend(files.iter().filter(|file| is_sampled(file)).map(sample));
        }
        let mut samples = std::mem::take(&mut cut(ends, &cuts).await?[sender]).into_iter();
        let keyed = files.into_iter().map(|file| {
            let chunks = if is_sampled(&file) { samples.next() } else { None };
            let key = (file.size, chunks.into_iter().flatten().map(|chunk| chunk.hash).collect::<Vec<_>>());
            (file, key)
        });
        let (files, _) = alike(keyed.collect());

        let mut unread = Sides::<Vec<_>>::default();
        unread[sender]
            .extend(files.iter().filter(|file| fingerprint(file).is_none()).map(|file| file.path.clone()));
        if !turn::stopping() {
            ends.fingerprint(trees, unread).await?;
        }
        let (files, spare) = alike(
            files.into_iter().filter_map(|file| fingerprint(&file).map(|known| (file, known))).collect(),
        );
        let firsts =
            files.iter().filter(|_| is_worthwhile(spare)).filter_map(fingerprint).map(|known| (known, None));
        let firsts: HashMap<_, _> = firsts.collect();
        let source = (!firsts.is_empty()).then(|| trees[sender].clone());
        Ok(Self { firsts: firsts.into(), source, ..Self::default() })
    }

    pub(super) fn has(&self, fingerprint: &Digest) -> bool {
        self.firsts.borrow().contains_key(fingerprint)
    }

    /// Gives `step` back, unless an earlier one has brought its content . Then it is kept as a copy.
    pub(in crate::run) fn admit(&self, mut step: Step) -> Option<Step> {
        let mut firsts = self.firsts.borrow_mut();
        let first = step.transfer().and_then(|(file, from)| {
            let known = self.source.as_ref()?.at(&from.path)?.file()?.fingerprint.get()?;
            // A step that also changes a mode has an entry of its own, and the copy is checked against that.
            firsts.get_mut(known).filter(|_| file.learn(*known))
        });
        match (first, &mut step) {
            (Some(Some(first)), Step::Write { origin, .. }) => *origin = Origin::Own(first.clone().into()),
            (Some(first), _) => {
                *first = Some(step.path().clone());
                return Some(step);
            }
            (None, _) => return Some(step),
        }
        self.copies.borrow_mut().push(step);
        None
    }

    /// The steps that were kept. They can be taken once the others are.
    pub(in crate::run) fn copies(&self) -> Vec<Step> {
        self.copies.take()
    }
}
