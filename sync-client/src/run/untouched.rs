//! `--no-links` and `--no-perms`. The reconciler is shown trees in which there is nothing to do about
//! either. The base is made from the real ones, so it still knows who changed what when the flag goes.

use state::{Draft, Effect, Entry, File, Kind, Mode, Node, Plan, RelPath, Reuse, STICKY, Side, Sides, Skip};

/// `entry` with each link in it ignored.
pub(super) fn without_links(entry: &Entry) -> Entry {
    match entry.kind {
        Kind::Link(_) => Node::new(&entry.name, Kind::Skipped(Skip::Ignored)),
        Kind::Folder(_) => entry.with_children(entry.children().iter().map(without_links).collect()),
        _ => entry.clone(),
    }
}

/// Without a `mode`, it keeps its own.
pub(crate) fn with_mode(entry: &Entry, mode: Mode) -> Entry {
    match &entry.kind {
        _ if entry.mode() == mode || mode.is_none() => entry.clone(),
        Kind::File(file) => {
            Node::new(&entry.name, Kind::File(file.with_attributes(&File { mode, ..file.clone() })))
        }
        Kind::Folder(folder) => Node::new(&entry.name, Kind::Folder(folder.with_mode(mode))),
        _ => entry.clone(),
    }
}

/// `own` with the mode that it has in common with `other`, at any depth. A copy that is made of a
/// conflicting version is then no more open than that is.
fn with_common_modes(own: &Entry, other: &Entry) -> Entry {
    if own.same(other) || own.is_folder() != other.is_folder() || !(own.is_folder() || own.is_whole()) {
        return own.clone();
    }
    let child =
        |child: &Entry| other.child(&child.name).map_or(child.clone(), |twin| with_common_modes(child, twin));
    let mode =
        own.mode().zip(other.mode()).map(|(own, other)| (own | other) & (0o700 | STICKY) | own & other);
    with_mode(&own.with_children(own.children().iter().map(child).collect()), mode)
}

pub(super) fn with_one_mode(trees: &Sides<Entry>) -> Sides<Entry> {
    Sides(Side::BOTH.map(|side| with_common_modes(&trees[side], &trees[side.other()])))
}

/// Has all that `plan` replaces, adjusts or moves keep the mode that it has in `trees`.
pub(super) fn keep_modes(plan: &mut Plan, reuse: &Sides<Reuse>, trees: &Sides<Entry>) {
    for action in &mut plan.actions {
        let (side, top) = (action.side(), action.path());
        let (Effect::Write { old: Some(old), new } | Effect::Adjust { old, new }) = &mut action.effect else {
            continue;
        };
        if let Some(real) = trees[side].at(&top).filter(|real| real.is_folder() == new.is_folder()) {
            (*old, *new) = (with_mode(old, real.mode()), with_mode(new, real.mode()));
        }
    }
    for action in &mut plan.actions {
        let (side, top) = (action.side(), action.path());
        let Effect::Write { new, .. } = &mut action.effect else { continue };
        let mut draft = Draft::new(new.clone());
        for (to, from) in reuse[side].moves.range(&top..).take_while(|(to, _)| to.is_within(&top)) {
            let inner = RelPath::default().join(to.below(&top).unwrap_or_default());
            let mode = trees[side].at(from).and_then(|old| old.mode());
            match draft.subtree(&inner).map(|moved| with_mode(&moved, mode)) {
                Some(moved) if inner.is_root() => draft = Draft::new(moved),
                moved => draft.set(&inner, moved),
            }
        }
        *new = draft.tree();
    }
}
