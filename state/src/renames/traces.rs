//! Telling from content alone what one side has renamed. Whatever could be read in two ways is left out.

use super::is_vacant;
use crate::{Digest, Entry, RelPath, align};
use std::collections::BTreeMap;

/// Old paths, and the new ones.
#[derive(Default)]
pub(super) struct Traces {
    files: BTreeMap<RelPath, RelPath>,
    pub folders: BTreeMap<RelPath, RelPath>,
}

/// The places that one content has left, or has come to.
#[derive(Default)]
enum Places {
    #[default]
    None,
    One(RelPath),
    /// Several, or one whose name serves something else too.
    Unclear,
}

/// For each file's fingerprint and each folder's digest, where it left and where it came.
type Movements = BTreeMap<(bool, Digest), [Places; 2]>;

/// Empty files and folders are all alike, so they tell nothing.
fn key(entry: &Entry) -> Option<(bool, Digest)> {
    match entry.file() {
        Some(file) => Some((false, *file.fingerprint.get().filter(|_| file.size > 0 && !file.corrupt)?)),
        None => Some((true, entry.digest().filter(|_| entry.totals().files > 0)?)),
    }
}

/// Whether `name` is where a desktop, a file server or an editor puts what its user deletes.
fn is_trash(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    name.starts_with(b".trash") || matches!(&*name, b"trash" | b"$recycle.bin" | b"#recycle" | b"@recycle")
}

fn compare(folder: &RelPath, versions: [Option<&Entry>; 2], movements: &mut Movements) {
    for (name, row @ [old, new]) in align(versions) {
        let is_unchanged = old.zip(new).is_some_and(|(old, new)| old.same(new) || old.same_content(new));
        if is_unchanged || new.is_some_and(|new| new.skip().is_some()) {
            continue;
        }
        let path = folder.join(name);
        for (end, key) in row.iter().enumerate().filter_map(|(end, entry)| Some((end, key((*entry)?)?))) {
            let places = &mut movements.entry(key).or_default()[end];
            let is_clear = matches!(places, Places::None) && row[1 - end].is_none();
            *places = if is_clear { Places::One(path.clone()) } else { Places::Unclear };
        }
        compare(&path, row, movements);
    }
}

/// How many files of `old` have a namesake in `new`.
fn namesakes(old: &Entry, new: &Entry) -> u64 {
    let count = |(_, row): (_, [Option<&Entry>; 2])| match row {
        [Some(old), Some(new)] if old.is_folder() => namesakes(old, new),
        [Some(_), Some(new)] => u64::from(!new.is_folder()),
        _ => 0,
    };
    align([Some(old), Some(new)]).map(count).sum()
}

impl Traces {
    pub(super) fn find(base: &Entry, tree: &Entry) -> Self {
        let (mut movements, mut traces) = (Movements::new(), Self::default());
        compare(&RelPath::default(), [Some(base), Some(tree)], &mut movements);
        for ((is_folder, _), places) in movements {
            if let [Places::One(from), Places::One(to)] = places
                && is_vacant(tree, &from)
                && is_vacant(base, &to)
            {
                if is_folder { &mut traces.folders } else { &mut traces.files }.insert(from, to);
            }
        }
        traces.add_changed_folders(base, tree);
        // That is a deletion. Work that followed it would be emptied with the trash, unseen.
        let is_trashed = |path: &RelPath| path.parts().any(is_trash);
        for traces in [&mut traces.files, &mut traces.folders] {
            traces.retain(|from, to| is_trashed(from) || !is_trashed(to));
        }
        traces
    }

    /// A folder that also changed inside went where most of what left it went, if most of what came
    /// there is from it, and if at least half of its files are there.
    fn add_changed_folders(&mut self, base: &Entry, tree: &Entry) {
        let mut votes = BTreeMap::<(RelPath, RelPath), u64>::new();
        let [mut left, mut came] = [(); 2].map(|()| BTreeMap::<RelPath, u64>::new());
        for (from, to) in self.files.iter().chain(&self.folders) {
            if from.parent().lineage().any(|above| self.folders.contains_key(&above)) {
                continue;
            }
            let weight = base.at(from).map_or(0, |old| old.totals().files);
            let sources = || from.parent().lineage().take_while(|above| is_vacant(tree, above));
            let targets = || to.parent().lineage().take_while(|above| is_vacant(base, above));
            sources().for_each(|source| *left.entry(source).or_default() += weight);
            targets().for_each(|target| *came.entry(target).or_default() += weight);
            sources().zip(targets()).for_each(|pair| *votes.entry(pair).or_default() += weight);
        }
        for ((from, to), count) in votes {
            let is_most = 2 * count > left[&from] && 2 * count > came[&to];
            let is_alike =
                |(old, new): (&Entry, &Entry)| 2 * count.max(namesakes(old, new)) >= old.totals().files;
            if is_most && base.at(&from).zip(tree.at(&to)).is_some_and(is_alike) {
                self.folders.entry(from).or_insert(to);
            }
        }
    }

    /// The new path of `old`, which was at `path`.
    pub(super) fn of(&self, path: &RelPath, old: &Entry) -> Option<&RelPath> {
        if old.is_folder() { &self.folders } else { &self.files }.get(path)
    }
}
