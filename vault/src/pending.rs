//! Commits that a copy has to get all or none of.
//!
//! A copy that lags behind a prune never gets the packs that were pruned, so the commits before the
//! prune are of no use without it. They are stored as one object first. Whoever then finds the copy
//! with only some of them in its log puts in the rest.

use crate::format::commit::{PENDING, parse_pending};
use crate::format::keys::Keys;
use crate::keyring::replace;
use crate::log::{Link, top, transplant};
use state::Problem;
use storage::{Hash, MAX_OBJECT, Name, Range, Storage};

/// Stores `objects`, which are the commits from `first` on. Over some 30,000 do not fit, and are not protected.
pub(crate) async fn stage(copy: &dyn Storage, first: u64, objects: &[Vec<u8>]) -> Result<(), Problem> {
    let mut bytes = first.to_be_bytes().to_vec();
    for object in objects {
        bytes.extend((object.len() as u32).to_be_bytes());
        bytes.extend(object);
    }
    if bytes.len() as u64 <= MAX_OBJECT { replace(copy, PENDING, &bytes).await } else { Ok(()) }
}

/// Once the log has them all.
pub(crate) async fn clear(copy: &dyn Storage) -> Result<(), Problem> {
    copy.delete(PENDING).await
}

/// Puts into the log those staged commits that go on from its end. Each has to prove itself like any other.
pub(crate) async fn finish(storage: &dyn Storage, keys: &Keys) -> Result<(), Problem> {
    let Some(bytes) = storage.read(PENDING, Range::ALL).await? else { return Ok(()) };
    let mut last = top(storage, 0).await?;
    let end = storage.read(Name::Log(last), Range::ALL).await?.filter(|_| last > 0);
    let mut previous = end.map_or(Hash::default(), |object| Hash::of(&object));
    for (number, object) in parse_pending(&bytes).filter(|(number, _)| *number > last).collect::<Vec<_>>() {
        let follows = number == last + 1
            && Link::open(keys, number, object).is_ok_and(|link| link.commit.previous == previous);
        if !follows || !transplant(storage, number, object).await? {
            break;
        }
        (last, previous) = (number, Hash::of(object));
    }
    Ok(())
}
