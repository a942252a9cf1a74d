//! What a run intends to do.

use crate::{Entry, RelPath, Step};
use std::fmt;
use std::ops::{Index, IndexMut};
use std::rc::Rc;

/// One of the two replicas of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    /// The first root on the command line.
    Local,
    /// The second.
    Remote,
}

impl Side {
    /// Local, then remote.
    pub const BOTH: [Self; 2] = [Self::Local, Self::Remote];

    /// The opposite side.
    pub fn other(self) -> Self {
        if self == Self::Local { Self::Remote } else { Self::Local }
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Local { "local" } else { "remote" })
    }
}

/// One value for each side: local, then remote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sides<T>(pub [T; 2]);

impl<T> Index<Side> for Sides<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self.0[side as usize]
    }
}

impl<T> IndexMut<Side> for Sides<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self.0[side as usize]
    }
}

/// A change to one path of one side. A whole new or deleted folder is one action.
#[derive(Clone, Debug)]
pub struct Action {
    /// The side and the folder of the path, which siblings share: a plan may have a million actions.
    pub(crate) place: Rc<(Side, RelPath)>,
    /// What happens at the path.
    pub effect: Effect,
}

/// The kinds of change.
#[derive(Clone, Debug)]
pub enum Effect {
    /// `new` comes from the other side, in place of `old`.
    Write {
        /// What is there now.
        old: Option<Entry>,
        /// What will be.
        new: Entry,
    },
    /// The other side has deleted it.
    Delete {
        /// What goes.
        old: Entry,
    },
    /// Only the mode or the time changes.
    Adjust {
        /// The entry as it is.
        old: Entry,
        /// The entry as it will be.
        new: Entry,
    },
}

impl Action {
    /// The side that is changed.
    pub fn side(&self) -> Side {
        self.place.0
    }

    /// What the path will hold, or for a deletion what it held.
    pub fn entry(&self) -> &Entry {
        let (Effect::Write { new: entry, .. }
        | Effect::Adjust { new: entry, .. }
        | Effect::Delete { old: entry }) = &self.effect;
        entry
    }

    /// The path that is changed.
    pub fn path(&self) -> RelPath {
        self.place.1.join(&self.entry().name)
    }

    /// Whether it only tells a lossy replica what to remember, which no user needs to hear.
    pub fn is_silent(&self) -> bool {
        let Effect::Adjust { old, new } = &self.effect else { return false };
        let time_stays = old
            .file()
            .zip(new.file())
            .is_none_or(|(old, new)| old.time == new.time || (old.coarse && old.time.is_near(new.time)));
        time_stays && (old.mode().is_none() || old.mode() == new.mode())
    }
}

/// A path that both sides changed, each in its own way.
#[derive(Clone, Debug)]
pub struct Conflict {
    /// Where the sides disagree.
    pub path: RelPath,
    /// What they last agreed on.
    pub base: Option<Entry>,
    /// What each has now.
    pub versions: Sides<Option<Entry>>,
    /// The content is not in dispute, only the permission bits.
    pub mode_only: bool,
}

/// A version that is renamed on its own side, so that both versions of a conflict can be kept.
#[derive(Clone, Debug)]
pub struct Aside {
    /// The side whose version is renamed.
    pub side: Side,
    /// Its name now.
    pub from: RelPath,
    /// Its new name.
    pub to: RelPath,
}

/// Why a path is left as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// It cannot be read, for this reason.
    Unreadable(Box<str>),
    /// Its content has changed under an unchanged stamp.
    Corrupt,
    /// It has the content that the corrupt file at this path of the other side should have.
    GoodCopy(RelPath),
    /// It is over `--max-size`.
    TooLarge,
    /// The folder was deleted on the other side, but holds entries that are not synchronized.
    Remains,
    /// The folder is atomic, and part of it is unreadable or outside the run.
    Incomplete,
    /// The side has changed, but the run goes only the other way.
    Held,
}

/// What the reconciler has decided.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// These come before every action.
    pub asides: Vec<Aside>,
    /// The changes, in tree order.
    pub actions: Vec<Action>,
    /// Those that stay open.
    pub conflicts: Vec<Conflict>,
    /// The other paths that stay as they are.
    pub troubles: Vec<(Side, RelPath, Trouble)>,
    /// The atomic folders that differ between the sides.
    pub atomic: Vec<RelPath>,
}

impl Plan {
    /// The actions that change `side`.
    pub fn actions_of(&self, side: Side) -> impl Iterator<Item = &Action> {
        self.actions.iter().filter(move |action| action.side() == side)
    }

    /// The steps that change only a mode or a time on `side`.
    pub fn adjustments(&self, side: Side) -> impl Iterator<Item = Step> {
        self.actions_of(side).filter_map(|action| match &action.effect {
            Effect::Adjust { new, .. } => {
                Some(Step::Adjust { path: action.path(), entry: new.with_children(Vec::new()) })
            }
            _ => None,
        })
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.asides.extend(other.asides);
        self.actions.extend(other.actions);
        self.conflicts.extend(other.conflicts);
        self.troubles.extend(other.troubles);
    }
}
