//! What a mistyped word was probably meant to be.

use state::text::printable;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// How many entries of a folder are looked at.
const MAX_NEIGHBOURS: usize = 10_000;

/// The one of `names` that `word` is most like, if the difference could be a slip.
pub(crate) fn nearest<'a>(word: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let tolerance = (word.len() / 3).min(3);
    let near = names.filter(|name| name.len().abs_diff(word.len()) <= tolerance);
    near.map(|name| (distance(word.as_bytes(), name.as_bytes()), name))
        .min()
        .filter(|(distance, _)| *distance <= tolerance)
        .map(|(_, name)| name)
}

/// A folder beside the missing `path` whose name is nearly the same, fit to print.
pub fn similar_folder(path: &Path) -> Option<String> {
    let (parent, name) = (path.parent()?, path.file_name()?.to_str()?);
    let entries = parent.read_dir().ok()?.take(MAX_NEIGHBOURS).flatten();
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_file()));
    let names: Vec<_> = folders.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    let similar = nearest(name, names.iter().map(String::as_str).filter(|other| *other != name))?;
    Some(printable(parent.join(similar).as_os_str().as_bytes()))
}

/// How many letters must be added, dropped, changed or swapped to turn one word into the other.
fn distance(a: &[u8], b: &[u8]) -> usize {
    let same = |i: usize, j: usize| a[i].eq_ignore_ascii_case(&b[j]);
    let mut rows = vec![(0..=b.len()).collect::<Vec<_>>()];
    for i in 0..a.len() {
        let mut row = vec![i + 1];
        for j in 0..b.len() {
            let mut best = (rows[i][j] + usize::from(!same(i, j))).min(row[j] + 1).min(rows[i][j + 1] + 1);
            if i > 0 && j > 0 && same(i, j - 1) && same(i - 1, j) {
                best = best.min(rows[i - 1][j - 1] + 1);
            }
            row.push(best);
        }
        rows.push(row);
    }
    rows[a.len()][b.len()]
}
