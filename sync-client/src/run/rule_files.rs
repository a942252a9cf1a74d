//! `.gitignore` and `.syncignore` where the sides differ: handing them over, and keeping one that
//! protects something from being taken away by anything but its user.

use super::base::Base;
use super::ends::Ends;
use crate::event::ui::Ui;
use replica::Scope;
use state::{
    Direction, Draft, Entry, Gitignores, Kind, Node, Problem, RelPath, RuleSource, Rules, Side, Sides, Skip,
};
use std::collections::{BTreeMap, BTreeSet};

/// One file of rules, as each side has it. A missing one has no text.
pub(super) struct RuleFile {
    path: RelPath,
    versions: Sides<RuleSource>,
}

impl RuleFile {
    pub(super) fn if_different(name: &[u8], found: Sides<Option<RuleSource>>) -> Option<Self> {
        let any = found.0.iter().flatten().next()?.clone();
        let versions = Sides(
            found.0.map(|found| found.unwrap_or_else(|| RuleSource { text: String::new(), ..any.clone() })),
        );
        (versions[Side::Local].text != versions[Side::Remote].text)
            .then(|| Self { path: any.folder.join(name), versions })
    }

    /// Whether `tree`, which is `side`, holds something that its version ignores and the other's does not.
    fn protects(&self, side: Side, tree: &Entry) -> bool {
        let Some(folder) = tree.at(&self.path.parent()).filter(|folder| folder.totals().hidden > 0) else {
            return false;
        };
        let [own, other] = [side, side.other()].map(|side| {
            let mut rules = Gitignores::default();
            let _ = rules.push([&self.versions[side]; 2]);
            rules
        });
        let is_exposed = |path: &RelPath| {
            [false, true]
                .into_iter()
                .any(|is_folder| own.matches(path, is_folder) && !other.matches(path, is_folder))
        };
        state::walk(self.path.parent(), folder)
            .any(|(path, entry)| entry.skip() == Some(&Skip::Ignored) && is_exposed(&path))
    }
}

/// The `.gitignore` files that both sides have to be told. Each honours its own; without the
/// other's, a path that one ignores would look deleted there.
#[derive(Default)]
pub(super) struct Unshared(Vec<(RuleSource, RuleSource)>);

impl Unshared {
    pub(super) fn in_force(&self) -> &[(RuleSource, RuleSource)] {
        &self.0
    }

    /// Compares the files that the scans have found, and gives those that differ.
    pub(super) async fn update(
        &mut self,
        ends: &mut Ends<'_>,
        trees: &Sides<Entry>,
    ) -> Result<Vec<RuleFile>, Problem> {
        let local = ends.local.gitignores();
        let remote = ends.remote.gitignores(&local).await?;
        let mut by_folder = BTreeMap::<RelPath, Sides<Option<RuleSource>>>::new();
        for (side, files) in Side::BOTH.into_iter().zip([local, remote]) {
            for file in files {
                let versions = by_folder.entry(file.folder.clone()).or_default();
                versions[side] = Some(file);
            }
        }
        let (must_tell_all, before) =
            (!ends.remote.abilities().reads_gitignores, std::mem::take(&mut self.0));
        let mut differing = Vec::new();
        for (folder, found) in by_folder {
            let Some(file) = RuleFile::if_different(b".gitignore", found.clone()) else {
                let [local, remote] = found.0;
                self.0.extend(local.zip(remote).filter(|_| must_tell_all));
                continue;
            };
            let meets_files = |side: Side| {
                !file.versions[side].text.is_empty()
                    && trees[side.other()].at(&folder).is_some_and(|folder| !folder.children().is_empty())
            };
            // Once they are in force, what they hide can no longer show that they are needed.
            let was_in_force = before.iter().any(|(rules, _)| rules.folder == folder);
            if must_tell_all || was_in_force || Side::BOTH.into_iter().any(meets_files) {
                self.0.push(file.versions.0.clone().into());
            }
            differing.push(file);
        }
        Ok(differing)
    }
}

/// The rules of both sides, for paths that no scan has met.
pub(super) struct Exclusions {
    rules: Rules,
    /// By folder. An exception in a deeper file is overlooked, which errs on the side of ignoring.
    gitignores: BTreeMap<RelPath, Gitignores>,
}

impl Exclusions {
    pub(super) fn new(scope: &Scope, local: Vec<RuleSource>, differing: &[RuleFile]) -> Self {
        let shared = local.iter().map(|file| [file; 2]);
        let compile = |versions: [&RuleSource; 2]| {
            let mut rules = Gitignores::default();
            let _ = rules.push(versions);
            (versions[0].folder.clone(), rules)
        };
        let files = shared.chain(differing.iter().map(|file| file.versions.0.each_ref()));
        Self { rules: scope.compile().unwrap_or_default(), gitignores: files.map(compile).collect() }
    }

    pub(super) fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        let mut files = path.lineage().filter_map(|below| self.gitignores.get(&below.parent()));
        self.rules.matches(path, is_folder) || files.any(|rules| rules.matches(path, is_folder))
    }
}

/// The trees with the files of rules left out that the run must not take away.
pub(super) struct Protected {
    pub trees: Sides<Entry>,
    /// Those on which no policy may pick a loser.
    pub contested: BTreeSet<RelPath>,
}

/// Without its rules, the next run would send what they keep back, or a mirror would delete it.
pub(super) fn protect(
    ui: &Ui,
    base: &mut Base,
    trees: &Sides<Entry>,
    files: &[RuleFile],
    direction: Direction,
) -> Protected {
    let (mut drafts, mut contested) = (Sides(trees.0.clone().map(Draft::new)), BTreeSet::new());
    let mut shared = Draft::new(base.tree.clone());
    for file @ RuleFile { path, .. } in files {
        for side in Side::BOTH.into_iter().filter(|&side| file.protects(side, &trees[side])) {
            contested.insert(path.clone());
            if is_taken_away(&path.parent(), &base.tree, &trees[side.other()]) {
                // Should the folder come back, the file is new there and not deleted.
                shared.set(path, None);
            } else if direction == Direction::Mirror(side) {
                ui.remark(&format!(
                    "the {side} side keeps its own {path}: without it, the mirror would delete the files that it ignores"
                ));
            } else {
                continue;
            }
            if trees[side].at(path).is_some_and(|entry| entry.skip().is_none()) {
                drafts[side].set(path, Some(Node::new(path.name(), Kind::Skipped(Skip::Outside))));
            }
        }
    }
    base.advance(shared.tree());
    Protected { trees: Sides(drafts.0.map(|mut draft| draft.tree())), contested }
}

/// Whether the side that holds `tree` has deleted `folder` or one above it, or has something else in its place.
fn is_taken_away(folder: &RelPath, base: &Entry, tree: &Entry) -> bool {
    let lacking = folder.lineage().take_while(|above| !tree.at(above).is_some_and(|there| there.is_folder()));
    lacking.last().is_some_and(|top| match tree.at(&top) {
        Some(there) => there.skip().is_none(),
        None => base.at(&top).is_some_and(|old| old.is_folder()),
    })
}
