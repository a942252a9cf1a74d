//! Finding the git repository that a path lies in.

use state::{Effect, Entry, Plan, RelPath, Side, unit};
use std::cell::RefCell;

pub(super) struct Repositories {
    tree: Entry,
    /// The last folder that was asked about, and the answer. Paths come in tree order.
    last: RefCell<Option<(RelPath, Option<RelPath>)>>,
}

impl Repositories {
    pub(super) fn new(tree: &Entry) -> Self {
        Self { tree: tree.clone(), last: RefCell::default() }
    }

    /// The innermost of git's own folders above `path`.
    pub(super) fn above(&self, path: &RelPath) -> Option<RelPath> {
        let (folder, mut last) = (path.parent(), self.last.borrow_mut());
        last.take_if(|(asked, _)| *asked != folder);
        let find = || {
            folder
                .lineage()
                .chain([RelPath::default()])
                .find(|above| self.tree.at(above).is_some_and(unit::is_repository))
        };
        last.get_or_insert_with(|| (folder.clone(), find())).1.clone()
    }

    /// How many of the files that `plan` deletes on `side` are objects and refs that git has packed.
    pub(super) fn housekeeping(&self, plan: &Plan, side: Side) -> u64 {
        let is_packed = |path: &RelPath| {
            self.above(path).is_some_and(|repository| {
                let has_pack = self
                    .tree
                    .at(&repository.join(b"objects/pack"))
                    .is_some_and(|packs| packs.totals().files > 0);
                has_pack && is_content(&repository, path)
            })
        };
        let deletions = plan.actions_of(side).filter(|action| matches!(action.effect, Effect::Delete { .. }));
        deletions.filter(|action| is_packed(&action.path())).map(|action| action.entry().totals().files).sum()
    }
}

/// Whether `path` is where `repository` keeps its objects.
pub(super) fn is_objects(repository: &RelPath, path: &RelPath) -> bool {
    path.is_within(&repository.join(b"objects"))
}

/// Whether `path` is where `repository` keeps its objects or its refs.
pub(super) fn is_content(repository: &RelPath, path: &RelPath) -> bool {
    [&b"objects"[..], b"refs", b"packed-refs", b"reftable"]
        .iter()
        .any(|name| path.is_within(&repository.join(name)))
}
