//! Proof that two replicas mean the same runs by the same dots.
//!
//! A machine that is cloned, or restored together with its state, counts on from an old number, and its
//! new versions would pass for ones that others have long replaced. So each count has a random token.

use super::dot::Dot;
use std::collections::BTreeMap;
use std::rc::Rc;

/// So many of an author's latest tokens are kept. A replica that is further behind starts over.
pub(super) const MAX_TOKENS: usize = 16_384;
/// With more authors than this, a lineage learns no more.
pub(super) const MAX_AUTHORS: usize = 4096;

/// An author's latest count, and the tokens up to it. There is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Chain {
    pub count: u32,
    pub tokens: Rc<[u32]>,
}

impl Chain {
    /// The tokens from `count` on, as far as they are kept, and at least the last.
    fn from(&self, count: u32) -> &[u32] {
        let length = self.count.saturating_sub(count) as usize + 1;
        &self.tokens[self.tokens.len().saturating_sub(length)..]
    }

    fn token(&self, count: u32) -> Option<u32> {
        self.tokens.iter().rev().nth(self.count.checked_sub(count)? as usize).copied()
    }

    fn agrees_with(&self, other: &Self) -> bool {
        let shared = self.count.min(other.count);
        self.token(shared) == other.token(shared)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Chains(pub BTreeMap<u64, Chain>);

impl Chains {
    pub(super) fn count(&self, author: u64) -> u32 {
        self.0.get(&author).map_or(0, |chain| chain.count)
    }

    fn cut(&self, from: impl Fn(u64) -> u32) -> Self {
        let cut = |(&author, chain): (&u64, &Chain)| {
            (author, Chain { count: chain.count, tokens: chain.from(from(author)).into() })
        };
        Self(self.0.iter().map(cut).collect())
    }

    /// Just the last token of each.
    pub(super) fn ends(&self) -> Self {
        self.cut(|_| u32::MAX)
    }

    /// What `other` lacks, with the token by which it can check that they go on from its own.
    pub(super) fn beyond(&self, other: &Self) -> Self {
        self.cut(|author| other.count(author))
    }

    /// `None` if the two fit together. Otherwise whether this is the one that has to be given up, which
    /// is the same wherever the two branches meet.
    pub(super) fn loses_to(&self, other: &Self) -> Option<bool> {
        self.0.iter().find_map(|(author, own)| {
            let other = other.0.get(author).filter(|other| !own.agrees_with(other))?;
            Some((own.count, own.tokens.last()) < (other.count, other.tokens.last()))
        })
    }

    /// `None` if they do not fit together.
    pub(super) fn joined(&self, other: &Self) -> Option<Self> {
        let mut joined = self.clone();
        for (&author, chain) in &other.0 {
            let (known, new) = match self.0.get(&author) {
                Some(own) if !own.agrees_with(chain) => return None,
                Some(own) if own.count >= chain.count => continue,
                Some(own) => (&*own.tokens, &chain.from(own.count)[1..]),
                None => (&[][..], &*chain.tokens),
            };
            joined.0.insert(author, Chain { count: chain.count, tokens: latest(known, new) });
        }
        (joined.0.len() <= MAX_AUTHORS).then_some(joined)
    }

    /// Adds the run after `last`, the replica's own. If that is not the end of its chain, another copy of
    /// the replica has gone on from it, and this one takes a new name.
    pub(super) fn extend(&mut self, last: Dot, random: [u64; 2]) -> Dot {
        let goes_on = last.is_real() && last.count == self.count(last.author) && last.count < u32::MAX;
        let last = if goes_on { last } else { Dot { author: random[0].max(1), count: 0 } };
        let known = self.0.get(&last.author).filter(|_| goes_on).map_or(&[][..], |chain| &chain.tokens);
        let chain = Chain { count: last.count + 1, tokens: latest(known, &[random[1] as u32]) };
        let dot = Dot { count: chain.count, ..last };
        self.0.insert(dot.author, chain);
        dot
    }
}

fn latest(known: &[u32], new: &[u32]) -> Rc<[u32]> {
    known.iter().chain(new).skip((known.len() + new.len()).saturating_sub(MAX_TOKENS)).copied().collect()
}
