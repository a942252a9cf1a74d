//! The newest marks in a folder, by which a search for news can pass it by.

use super::dot::Dot;
use super::knowledge::Known;
use super::record::{MADE, Record};
use std::rc::Rc;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Latest {
    since: u32,
    /// The last of each author. Whoever knows these knows all the folder's dots.
    dots: Vec<Dot>,
}

impl Latest {
    /// That of `records` and all below them.
    pub(super) fn of(records: &[Record]) -> Self {
        let mut latest = Self::default();
        for alike in records.chunk_by(|one, other| Rc::ptr_eq(&one.detail, &other.detail)) {
            let record = &alike[0];
            latest.add(record.marks().since, &record.marks().dots);
            if record.is_folder() {
                latest.add(record.latest().since, &record.latest().dots);
            }
        }
        latest.dots.shrink_to_fit();
        latest
    }

    fn add(&mut self, since: u32, dots: &[Dot]) {
        self.since = self.since.max(since);
        for dot in dots.iter().filter(|dot| dot.is_real() || **dot == Dot::UNSHARED) {
            match self.dots.binary_search_by_key(&dot.author, |known| known.author) {
                Ok(at) => self.dots[at].count = self.dots[at].count.max(dot.count),
                Err(at) => self.dots.insert(at, *dot),
            }
        }
    }

    /// Whether nothing in the folder can be later than the serial `noted`, or unknown to `asker`.
    pub(super) fn is_old_to(&self, asker: &Known<'_>, noted: Option<u32>) -> bool {
        asker.is_even()
            && noted.is_none_or(|noted| self.since <= noted)
            && self.dots.iter().all(|dot| asker.knows(MADE, *dot))
    }
}
