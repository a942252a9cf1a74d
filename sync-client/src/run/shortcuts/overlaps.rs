//! Comparing files with their models: in coarse chunks first, and in fine ones only where those differ.

use super::{Wanted, cut};
use crate::peer::exchange::Patch;
use crate::run::ends::Ends;
use replica::{Chunk, Cut, Overlap};
use state::{Problem, RelPath, Side, Sides};
use std::collections::{BTreeMap, HashMap, HashSet};

/// By how many steps the scales differ from that of a delta in one step.
const COARSE: i8 = 4;
const FINE: i8 = -1;
/// The files whose chunks are in memory at once end at this count, or with this many bytes.
const BATCH: (usize, u64) = (256, 4 << 30);
/// The most overlaps that the patches of one side hold.
const MAX_OVERLAPS: usize = 1 << 20;

/// Adds a patch for each file of `pairs`, whose model `side` has.
pub(super) async fn find(
    ends: &mut Ends<'_>,
    side: Side,
    mut pairs: &[(Wanted, Wanted)],
    patches: &mut BTreeMap<RelPath, Patch>,
) -> Result<(), Problem> {
    let mut total = 0;
    while !pairs.is_empty() && total < MAX_OVERLAPS && !turn::stopping() {
        let mut bytes = 0u64;
        let fitting = pairs.iter().take(BATCH.0).take_while(|(file, model)| {
            let has_room = bytes < BATCH.1;
            bytes = bytes.saturating_add(file.size.max(model.size));
            has_room
        });
        let (batch, rest) = pairs.split_at(fitting.count());
        pairs = rest;
        for ((file, model), mut overlaps) in batch.iter().zip(compare(ends, side, batch).await?) {
            // A plain delta has no such limit, but it can use only the old version.
            if overlaps.len() <= Overlap::MAX_COUNT || file.path != model.path {
                overlaps.truncate(Overlap::MAX_COUNT);
                total += overlaps.len();
                patches.insert(file.path.clone(), Patch { model: model.path.clone(), overlaps });
            }
        }
    }
    Ok(())
}

async fn compare(
    ends: &mut Ends<'_>,
    side: Side,
    pairs: &[(Wanted, Wanted)],
) -> Result<Vec<Vec<Overlap>>, Problem> {
    let (sender, mut cuts) = (side.other(), Sides::<Vec<Cut>>::default());
    for (file, model) in pairs {
        let scale = Cut::scale_for(file.size.max(model.size), COARSE);
        cuts[sender].push(Cut::new(file.path.clone(), scale, vec![(0, file.size)]));
        cuts[side].push(Cut::new(model.path.clone(), scale, vec![(0, model.size)]));
    }
    let coarse = cut(ends, &cuts).await?;

    let (mut found, mut refined, mut cuts) = (Vec::new(), Vec::new(), Sides::<Vec<Cut>>::default());
    for (number, (file, model)) in pairs.iter().enumerate() {
        found.push(shared(&coarse[sender][number], &coarse[side][number]));
        let parts = Sides(Side::BOTH.map(|own| unshared(&coarse[own][number], &coarse[own.other()][number])));
        let bytes =
            Sides(parts.0.each_ref().map(|parts| parts.iter().map(|(start, end)| end - start).sum::<u64>()));
        let (least, most) = (bytes[side].min(bytes[sender]), bytes[side].max(bytes[sender]));
        let scale = Cut::scale_for(most, FINE);
        // After a large append, say, the list would cost more than it can save.
        if (bytes[Side::Remote] >> scale) * 16 < least {
            cuts[sender].push(Cut::new(file.path.clone(), scale, parts[sender].clone()));
            cuts[side].push(Cut::new(model.path.clone(), scale, parts[side].clone()));
            refined.push(number);
        }
    }
    let fine = cut(ends, &cuts).await?;
    for (index, number) in refined.into_iter().enumerate() {
        found[number].extend(shared(&fine[sender][index], &fine[side][index]));
    }
    Ok(found.into_iter().map(joined).collect())
}

/// Where `model` has the chunks of `file`. Among equal chunks, one that continues the last is preferred.
fn shared(file: &[Chunk], model: &[Chunk]) -> Vec<Overlap> {
    let key = |chunk: &Chunk| (chunk.hash, chunk.length);
    let places: HashMap<_, _> = model.iter().enumerate().rev().map(|(at, chunk)| (key(chunk), at)).collect();
    let mut next = 0;
    let overlaps = file.iter().filter_map(|chunk| {
        let continues = model.get(next).is_some_and(|known| key(known) == key(chunk));
        let at = if continues { next } else { *places.get(&key(chunk))? };
        next = at + 1;
        Some(Overlap::new(chunk.offset, model[at].offset, chunk.length))
    });
    overlaps.collect()
}

/// The stretches of `own` whose chunks `other` lacks.
fn unshared(own: &[Chunk], other: &[Chunk]) -> Vec<(u64, u64)> {
    let (known, mut parts): (HashSet<_>, Vec<(u64, u64)>) =
        (other.iter().map(|chunk| chunk.hash).collect(), Vec::new());
    for chunk in own.iter().filter(|chunk| !known.contains(&chunk.hash)) {
        match parts.last_mut().filter(|(_, end)| *end == chunk.offset) {
            Some((_, end)) => *end += chunk.length,
            None => parts.push((chunk.offset, chunk.offset + chunk.length)),
        }
    }
    parts
}

/// In file order, with each that continues another made part of it.
fn joined(mut overlaps: Vec<Overlap>) -> Vec<Overlap> {
    overlaps.sort_by_key(|overlap| overlap.offset);
    overlaps.dedup_by(|next, last| {
        let continues = (last.offset + last.length, last.from + last.length) == (next.offset, next.from);
        last.length += if continues { next.length } else { 0 };
        continues
    });
    overlaps.shrink_to_fit();
    overlaps
}
