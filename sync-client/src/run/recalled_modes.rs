//! A filesystem without modes knows a renamed file's only from its old name. If a run renames a file there,
//! gives it another mode and leaves no record, the old mode comes back. That is nobody's change.

use super::base::Base;
use super::intent::Intended;
use state::{Draft, Entry, Node, Side, Sides};

/// The base, with each such file as it is now, so that the mode which was on its way wins.
pub(super) fn as_base(base: &Base, trees: &Sides<Entry>, modeless: Sides<bool>) -> Entry {
    if !modeless.0.contains(&true) {
        return base.tree.clone();
    }
    let (intended, mut agreed) = (Intended::of(base), Draft::new(base.tree.clone()));
    for path in intended.paths() {
        let [Some(local), Some(remote)] = trees.0.each_ref().map(|tree| tree.at(&path)) else { continue };
        let (now, is_known) =
            (Sides([local, remote]), base.tree.at(&path).is_some_and(|old| old.same_content(local)));
        let is_receiver = |&side: &Side| modeless[side] && intended.has(&path, now[side.other()]);
        if let Some(side) = Side::BOTH.into_iter().find(is_receiver)
            && local.same_content(remote)
            && local.mode() != remote.mode()
            && !is_known
        {
            let above: Vec<_> = path.parent().lineage().filter(|above| agreed.get(above).is_none()).collect();
            above.iter().rev().for_each(|folder| agreed.set(folder, Some(Node::empty())));
            agreed.set(&path, Some(now[side].clone()));
        }
    }
    agreed.tree()
}
