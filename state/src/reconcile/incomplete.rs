//! Leaving alone an atomic folder or a database of which the run cannot take every part.

use super::{Settings, trouble_with};
use crate::unit::{databases_in, part_names};
use crate::{Draft, Entry, Kind, Node, Plan, RelPath, Side, Sides, Skip, Trouble, align, walk};

/// `trees` with each such thing left out of the run, and troubles in `plan` that say why.
pub(super) fn masked(
    base: &Entry,
    trees: &Sides<Entry>,
    settings: &Settings<'_>,
    plan: &mut Plan,
) -> Sides<Entry> {
    let mut masker = Masker { settings, plan, drafts: Sides(trees.0.clone().map(Draft::new)) };
    masker.folder(&RelPath::default(), Some(base), Sides(trees.0.each_ref().map(Some)));
    Sides(masker.drafts.0.map(|mut draft| draft.tree()))
}

struct Masker<'a> {
    settings: &'a Settings<'a>,
    plan: &'a mut Plan,
    drafts: Sides<Draft>,
}

type Versions<'a> = Sides<Option<&'a Entry>>;

fn children<'a>(folders: Versions<'a>, name: &[u8]) -> Versions<'a> {
    Sides(folders.0.map(|folder| folder?.child(name)))
}

impl Masker<'_> {
    fn folder(&mut self, path: &RelPath, base: Option<&Entry>, now: Versions<'_>) {
        if !now.0.iter().flatten().any(|entry| entry.is_folder() && entry.totals().skipped > 0) {
            return;
        }
        let names = || align(now.0).map(|(name, _)| name);
        if now.0.iter().flatten().any(|entry| self.settings.is_atomic(path, entry)) {
            if let Some(side) = self.lacking_side(now) {
                self.plan.troubles.push((side, path.clone(), Trouble::Incomplete));
                match path.is_root() {
                    true => names().for_each(|name| self.mask(&path.join(name), children(now, name))),
                    false => self.mask(path, now),
                }
            }
            return;
        }
        for database in databases_in([base, now[Side::Local], now[Side::Remote]]) {
            let parts = part_names(database).map(|name| (path.join(&name), children(now, &name)));
            let lacking = parts.iter().find_map(|(_, part)| self.lacking_side(*part));
            let has_any =
                parts.iter().any(|(_, part)| part.0.iter().flatten().any(|entry| entry.file().is_some()));
            if let Some(side) = lacking.filter(|_| has_any) {
                self.plan.troubles.push((side, path.join(database), Trouble::Incomplete));
                parts.iter().for_each(|(path, part)| self.mask(path, *part));
            }
        }
        for name in names() {
            let inner = children(now, name);
            if inner.0.iter().flatten().any(|entry| entry.is_folder()) {
                self.folder(&path.join(name), base.and_then(|base| base.child(name)), inner);
            }
        }
    }

    /// A side on which something in `now` is skipped, or is corrupt and will not be repaired.
    fn lacking_side(&self, now: Versions<'_>) -> Option<Side> {
        Side::BOTH.into_iter().find(|&side| {
            let Some(top) = now[side].filter(|top| top.totals().skipped > 0) else { return false };
            let is_repaired = |path: &RelPath| {
                let other = now[side.other()].and_then(|other| other.at(path)?.file());
                self.settings.repair
                    && self.settings.direction.changes(side)
                    && other.is_some_and(|file| !file.corrupt)
            };
            walk(RelPath::default(), top).any(|(path, entry)| match entry.file() {
                Some(file) => file.corrupt && !is_repaired(&path),
                None => entry.skip().is_some_and(|skip| !skip.hides()),
            })
        })
    }

    fn mask(&mut self, path: &RelPath, now: Versions<'_>) {
        for side in Side::BOTH {
            let Some(top) = now[side].filter(|top| !top.is_hidden()) else { continue };
            for (path, entry) in walk(path.clone(), top) {
                self.plan.troubles.extend(trouble_with(&entry).map(|trouble| (side, path, trouble)));
            }
            self.drafts[side].set(path, Some(Node::new(path.name(), Kind::Skipped(Skip::Outside))));
        }
    }
}
