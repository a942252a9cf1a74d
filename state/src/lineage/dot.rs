//! The name of the run that first shared a version, and sets of such names.

use std::collections::BTreeMap;
use std::rc::Rc;

/// The `count`th run of `author` that has shared anything new. The author 0 has the special values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Dot {
    pub author: u64,
    pub count: u32,
}

impl Dot {
    /// No other replica has had this, so nobody knows it.
    pub(super) const UNSHARED: Self = Self { author: 0, count: 0 };
    /// A mode or a time that some filesystem could not keep. Everybody knows it, so it overrules nothing.
    pub(super) const GUESSED: Self = Self { author: 0, count: 1 };
    /// Stands for a dot that an excerpt leaves out, because the asker knows it.
    pub(super) const FAMILIAR: Self = Self { author: 0, count: 2 };

    /// That of the author's run before. All know the one before the first.
    pub(super) fn previous(self) -> Self {
        if self.count > 1 { Self { count: self.count - 1, ..self } } else { Self::FAMILIAR }
    }

    pub(super) fn is_real(self) -> bool {
        self.author != 0
    }
}

/// For each author, all dots up to a count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Vector(Rc<BTreeMap<u64, u32>>);

impl Vector {
    pub(super) fn dots(&self) -> impl ExactSizeIterator<Item = Dot> {
        self.0.iter().map(|(&author, &count)| Dot { author, count })
    }

    pub(super) fn knows(&self, dot: Dot) -> bool {
        match dot.is_real() {
            true => self.0.get(&dot.author).is_some_and(|&count| count >= dot.count),
            false => dot != Dot::UNSHARED,
        }
    }

    pub(super) fn with(&self, dots: impl IntoIterator<Item = Dot>) -> Self {
        let mut joined = self.clone();
        for dot in dots {
            if dot.is_real() && !joined.knows(dot) {
                Rc::make_mut(&mut joined.0).insert(dot.author, dot.count);
            }
        }
        joined
    }

    /// What both know.
    pub(super) fn common(&self, other: &Self) -> Self {
        let lower = |dot: Dot| Some(Dot { count: dot.count.min(*other.0.get(&dot.author)?), ..dot });
        Self::default().with(self.dots().filter_map(lower))
    }
}
