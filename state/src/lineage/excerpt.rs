//! The part of a lineage that is news to another replica. All that it leaves out, the other knows.

use super::arrears::Arrears;
use super::chain::Chains;
use super::dot::Dot;
use super::former::Former;
use super::knowledge::{Apart, Knowledge, Known};
use super::record::{
    Detail, Dots, Key, Look, MADE, Marks, Record, Shape, Trail, by_key, find, keyed, paired, trail_of,
};
use super::value::{Head, Lineage};
use crate::{Entry, RelPath, Side, Sides};
use std::collections::BTreeSet;
use std::rc::Rc;

/// Far above the moves that are under way at one time.
pub(super) const MAX_RETURNS: usize = 10_000;

/// What the client knows, from which the other side makes an [`Excerpt`].
#[derive(Debug)]
pub struct Query {
    pub(super) chains: Chains,
    pub(super) knowledge: Rc<Knowledge>,
    /// The state of the other side's lineage when the pair last recorded its base.
    pub(super) noted: Option<Head>,
    pub(super) starts_over: bool,
    /// An earlier serial, if the base is that old in some places.
    pub(super) earliest: Option<u32>,
}

impl Query {
    /// Also asks `side` for what has come to the places that `trees` show again.
    pub fn with_arrears(self, arrears: &Arrears, side: Side, trees: &Sides<Entry>) -> Self {
        Self { earliest: arrears.earliest(side, trees), ..self }
    }

    /// The serial after which a record is news.
    pub(super) fn reach(&self, noted: Option<u32>) -> Option<u32> {
        noted.map(|noted| self.earliest.map_or(noted, |earliest| earliest.min(noted)))
    }
    /// Whether the other side has to give up its lineage first.
    pub fn starts_over(&self) -> bool {
        self.starts_over
    }
}

/// The records that are newer than a pair's base, or have a dot that the other side does not know.
#[derive(Debug)]
pub struct Excerpt {
    pub(super) chains: Chains,
    pub(super) knowledge: Rc<Knowledge>,
    pub(super) root: Record,
    /// The recorded entries that the run cannot see.
    pub(super) unseen: Apart,
    /// The serial at the pair's last base, unless that is not known or was another lineage's.
    pub(super) noted: Option<u32>,
    /// Whether something is gone that no run has recorded as gone.
    pub(super) has_lost: bool,
    pub(super) former: Vec<Former>,
    /// The files that a restore has put back under names which they had left.
    pub(super) returns: BTreeSet<Trail>,
}

impl Lineage {
    /// Asks for what this lineage does not know. The default for `noted` is for a pair that has never met.
    pub fn query(&self, noted: Option<Head>, starts_over: bool) -> Query {
        Query {
            chains: self.chains.ends(),
            knowledge: self.knowledge.clone(),
            noted,
            starts_over,
            earliest: None,
        }
    }

    /// The news in `tree`, which was scanned after this lineage was read.
    pub fn answer(&self, tree: &Entry, query: &Query) -> Excerpt {
        let observed = self.observe(self, tree);
        let is_ours = |noted: &Head| {
            noted.serial == 0 || (noted.id == self.head.id && noted.serial <= self.head.serial)
        };
        let noted = query.noted.filter(is_ours).map(|noted| noted.serial);
        Excerpt {
            chains: self.chains.beyond(&query.chains),
            has_lost: observed.has_lost,
            noted,
            ..observed.lineage.excerpt(tree, &query.knowledge, query.reach(noted))
        }
    }

    /// If this lineage and the remote one count different runs alike, the side that has to start over.
    pub fn must_start_over(&self, remote: &Excerpt) -> Option<Side> {
        self.chains.loses_to(&remote.chains).map(|loses| if loses { Side::Local } else { Side::Remote })
    }

    /// Whether the remote side knows of runs of this replica that it does not. A lesson is sent only once
    /// its dot is durable, so the machine has been restored or cloned.
    pub fn has_gone_back(&self, remote: &Excerpt) -> bool {
        let author = self.authored.author;
        self.authored.is_real() && remote.chains.count(author) > self.chains.count(author)
    }

    pub(super) fn excerpt(&self, tree: &Entry, asker: &Knowledge, noted: Option<u32>) -> Excerpt {
        let mut sieve = Sieve { noted, trail: Trail::new(), unseen: Apart::default() };
        let root = Record::root(0, sieve.children(&self.root, Some(tree), &asker.top()));
        let (chains, knowledge) = (Chains::default(), self.knowledge.clone());
        Excerpt {
            chains,
            knowledge,
            root,
            unseen: sieve.unseen,
            noted,
            has_lost: false,
            former: Vec::new(),
            returns: BTreeSet::new(),
        }
    }
}

struct Sieve {
    noted: Option<u32>,
    trail: Trail,
    unseen: Apart,
}

impl Sieve {
    /// `entry` is left out where the records are known to match the tree.
    fn children(&mut self, folder: &Record, entry: Option<&Entry>, asker: &Known<'_>) -> Vec<Record> {
        let mut news = Vec::new();
        let Some(entry) = entry.filter(|entry| !folder.covers(entry)) else {
            if folder.latest().is_old_to(asker, self.noted) {
                return news;
            }
            let mut old: Option<&Rc<Detail>> = None;
            for record in folder.children() {
                if !old.is_some_and(|old| Rc::ptr_eq(old, &record.detail)) {
                    let found = self.record(record, None, asker);
                    old = Some(&record.detail).filter(|_| found.is_none() && asker.is_even());
                    news.extend(found);
                }
            }
            return news;
        };
        for (key, record, child) in paired(by_key(folder.children()), keyed(entry)) {
            let Some(record) = record else { continue };
            let fits = |child: &&Entry| {
                child.skip().is_none()
                    && !record.is_unshared()
                    && !record.is_replaced_by(Look::of(child), child.is_folder())
            };
            match child.flatten().filter(fits) {
                Some(child) => news.extend(self.record(record, Some(child), asker)),
                None => {
                    self.unseen.add(&[&self.trail[..], &[key]].concat());
                    news.extend(Some(record.clone()).filter(Record::is_unshared));
                }
            }
        }
        news
    }

    fn record(&mut self, record: &Record, entry: Option<&Entry>, above: &Known<'_>) -> Option<Record> {
        let (asker, marks) = (above.child(record.key), record.marks());
        // A file that is not read yet may have changed, and so may one that another run has recorded.
        let is_doubtful = entry.is_some_and(|entry| !entry.is_folder() && Look::of(entry) != record.look);
        let is_news = is_doubtful
            || self.noted.is_some_and(|noted| marks.since > noted)
            || !(0..marks.dots.len()).all(|facet| asker.knows(facet, marks.dots[facet]));
        if !record.is_folder() {
            return is_news.then(|| record.clone());
        }
        self.trail.push(record.key);
        let children = self.children(record, entry, &asker);
        let is_whole = children.len() == record.children().len() && !self.unseen.lies_below(&self.trail);
        self.trail.pop();
        let unshared = Marks { since: marks.since, ..Marks::default() };
        let is_unshared = |child: &Record| !child.is_folder() && child.marks() == unshared;
        let shape = match is_whole && marks == unshared && children.iter().all(is_unshared) {
            true => Shape::Unshared,
            false if is_news || !children.is_empty() => Shape::Folder(children.into()),
            false => return None,
        };
        Some(Record::new(record.key, record.look, marks, shape))
    }
}

/// What an excerpt says of one path.
#[derive(Clone, Copy)]
pub(super) struct Said<'a> {
    /// That of the path, or of an unshared folder above it.
    pub record: Option<&'a Record>,
    pub noted: Option<u32>,
    /// Whether it is later than `noted` only by one of [`Arrears::lessons`].
    pub is_own_lesson: bool,
}

impl Excerpt {
    /// With the files that a restore has put back under names which they had left. They become new versions
    /// on both sides, or the loss of those names would come to them through other replicas.
    pub fn with_returns(self, paths: &[RelPath]) -> Self {
        Self { returns: paths.iter().take(MAX_RETURNS).map(trail_of).collect(), ..self }
    }

    pub(super) fn top(&self) -> Said<'_> {
        Said { record: Some(&self.root), noted: self.noted, is_own_lesson: false }
    }
}

impl Said<'_> {
    pub(super) fn child(self, key: Key) -> Self {
        let inside =
            |record| if Record::is_unshared(record) { Some(record) } else { find(record.children(), key) };
        Self { record: self.record.and_then(inside), is_own_lesson: false, ..self }
    }

    /// Whether the content of `entry` has come to this path since the pair's last base.
    pub(super) fn is_new(self, entry: &Entry) -> bool {
        self.record.zip(self.noted).is_some_and(|(record, noted)| {
            (record.marks().since > noted && !self.is_own_lesson)
                || (!record.is_unshared() && record.is_replaced_by(Look::of(entry), entry.is_folder()))
        })
    }

    /// The dots of `entry`, which was at the path when the excerpt was made.
    pub(super) fn dots(self, entry: &Entry) -> Dots {
        let look = Look::of(entry);
        let familiar = look.first_dots().map(|dot| if dot == Dot::UNSHARED { Dot::FAMILIAR } else { dot });
        let mut dots = self.record.map_or(familiar, |record| record.dots_for(look, entry.is_folder()));
        if look.content == 0 && !entry.is_folder() {
            dots[MADE] = Dot::UNSHARED;
        }
        dots
    }
}
