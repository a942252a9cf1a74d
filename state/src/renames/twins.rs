//! Two pairs that settle one conflict with `keep-both` each make a copy of the loser, named by their own
//! date. Where those meet, the later name counts as renamed to the earlier.

use super::shift::insert;
use crate::{Digest, Draft, Entry, RelPath, Side, Sides, align};
use std::collections::BTreeMap;

const MARK: &[u8] = b".conflict-";

/// What the name of a copy has before its date.
fn stem(name: &[u8]) -> Option<&[u8]> {
    let at = name.windows(MARK.len()).rposition(|part| part == MARK)?;
    name.get(at + MARK.len()..)?.first_chunk::<8>()?.iter().all(u8::is_ascii_digit).then(|| &name[..at])
}

/// `base` with the later of each two such copies.
pub fn with_twin_copies(base: &Entry, trees: &Sides<Entry>) -> Entry {
    let mut draft = Draft::new(base.clone());
    visit(&RelPath::default(), Some(base), trees.0.each_ref(), &mut draft);
    draft.tree()
}

fn visit(folder: &RelPath, base: Option<&Entry>, [local, remote]: [&Entry; 2], draft: &mut Draft) {
    let mut earliest = BTreeMap::<(&[u8], Digest), Side>::new();
    for (name, row) in align([base, Some(local), Some(remote)]) {
        let (side, copy) = match row {
            [None, Some(copy), None] => (Side::Local, copy),
            [None, None, Some(copy)] => (Side::Remote, copy),
            [base, Some(local), Some(remote)] if local.is_folder() && remote.is_folder() => {
                if !local.same(remote) {
                    visit(&folder.join(name), base, [local, remote], draft);
                }
                continue;
            }
            _ => continue,
        };
        let fingerprint = copy.file().filter(|file| !file.corrupt).and_then(|file| file.fingerprint.get());
        let Some(key) = fingerprint.and_then(|fingerprint| Some((stem(name)?, *fingerprint))) else {
            continue;
        };
        // A database's copy has to stay with the copies of its logs.
        let is_bound =
            || crate::unit::is_in_unit(&RelPath::default().join(name), [local, remote], &<_>::default());
        if *earliest.entry(key).or_insert(side) != side && !is_bound() {
            insert(draft, &folder.join(name), copy.clone());
        }
    }
}
