//! A folder's children, which may still be packed, and the ways to look at them that leave them so.

use super::{Entry, File, Folder, Kind, Mode, Node, Stamp, Totals};
use crate::Digest;
use crate::sizes::Sizes;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// A folder's children, and what has been worked out from them.
#[derive(Debug, Default)]
pub(super) struct Inside {
    children: OnceCell<Box<[Entry]>>,
    /// Stands for the children until they are first asked for.
    packed: RefCell<Option<Rc<dyn Packed>>>,
    pub digest: OnceCell<Digest>,
    pub totals: OnceCell<Totals>,
}

/// A folder's children in less memory than entries take.
pub(crate) trait Packed: std::fmt::Debug {
    fn unpack(&self) -> Box<[Entry]>;
    /// Shows `visit` each child by name, until that gives false. True if it never did.
    fn all(&self, visit: &mut dyn FnMut(&[u8], &Kind) -> bool) -> bool;
    fn each_file(&self, sizes: &Sizes, visit: &mut dyn FnMut(&File));
}

impl Inside {
    pub(super) fn of(children: Vec<Entry>) -> Self {
        Self { children: children.into_boxed_slice().into(), ..Self::default() }
    }

    pub(super) fn children(&self) -> &[Entry] {
        self.children.get_or_init(|| self.packed.take().map(|packed| packed.unpack()).unwrap_or_default())
    }

    fn packed(&self) -> Option<Rc<dyn Packed>> {
        self.packed.borrow().clone()
    }
}

impl Folder {
    /// One whose children are not made before they are needed.
    pub(crate) fn packed(
        mode: Mode,
        stamp: Stamp,
        digest: Digest,
        totals: Totals,
        packed: Rc<dyn Packed>,
    ) -> Self {
        let (packed, children) = (Some(packed).into(), OnceCell::new());
        Self {
            mode,
            stamp,
            inside: Rc::new(Inside { children, packed, digest: digest.into(), totals: totals.into() }),
        }
    }
}

impl Kind {
    /// Shows `visit` each file at or below it that has one of `sizes`. What is packed stays so, and gets no entry.
    pub(crate) fn each_file(&self, sizes: &Sizes, visit: &mut dyn FnMut(&File)) {
        match self {
            Self::File(file) if sizes.contains(file.size) => visit(file),
            Self::Folder(Folder { inside, .. }) => match inside.packed() {
                Some(packed) => packed.each_file(sizes, visit),
                None => inside.children().iter().for_each(|child| child.kind.each_file(sizes, visit)),
            },
            _ => {}
        }
    }
}

impl Node {
    /// This entry for one look at its children. If they are [packed](crate::ledger::unpack), they stay so, and
    /// what this gives is a copy.
    pub fn opened(self: &Entry) -> Entry {
        let copy = |folder: &Folder| {
            let children = folder.inside.packed()?.unpack();
            Some(Self::new(&self.name, Kind::Folder(Folder::new(folder.mode, folder.stamp, children.into()))))
        };
        self.folder().and_then(copy).unwrap_or_else(|| self.clone())
    }

    /// Whether this is a packed folder of nothing but files, and `holds` is true of each with its name, in
    /// order. That takes no entries.
    pub fn is_packed_with(&self, mut holds: impl FnMut(&[u8], &File) -> bool) -> bool {
        let mut visit = |name: &[u8], kind: &Kind| matches!(kind, Kind::File(file) if holds(name, file));
        let packed = self.folder().and_then(|folder| folder.inside.packed());
        packed.is_some_and(|packed| self.totals().folders == 1 && packed.all(&mut visit))
    }

    /// [`Self::with_children`], where `children` have come from what [`Self::opened`] gave.
    pub fn reopened_with(self: &Entry, opened: &Entry, children: Vec<Entry>) -> Entry {
        let new = opened.with_children(children);
        if Rc::ptr_eq(&new, opened) {
            return self.clone();
        }
        // The old folder and the new one have to share what is the same in both.
        if let Some(folder) = self.folder().filter(|folder| folder.inside.packed.take().is_some()) {
            let _ = folder.inside.children.set(opened.children().into());
        }
        new
    }
}
