//! The vault's lineage. A commit that leaves the tree as it is carries a change to it, or all of it.

use crate::format::codec::{Codec, Decoded, fields};
use crate::format::commit::Commit;
use crate::format::node::Content;
use crate::site::is_local;
use crate::vault::{ATTEMPTS, Vault};
use state::lineage::{Head, Lesson, Lineage};
use state::{Cause, Entry, Problem};

const VERSION: u64 = 1;
/// A longer patch lies in a pack, since every run reads every commit.
const INLINE: usize = 700;
/// The changes may grow to the size of the whole, or to this, before that is written anew.
const SMALL_JOURNAL: u64 = 64 * 1024;

/// The extras of such a commit.
struct Patch {
    version: u64,
    id: u64,
    serial: u32,
    /// The length of all changes since the whole, and of that. It is the whole if the first is 0.
    journal: u64,
    whole: u64,
    /// It is in one of these.
    inline: Box<[u8]>,
    content: Content,
}
fields!(Patch { version, id, serial, journal, whole, inline, content });

impl Patch {
    fn of(commit: &Commit) -> Option<Self> {
        Self::from_bytes(&commit.extras).ok().filter(|patch| patch.version == VERSION)
    }

    fn head(&self) -> Head {
        Head::new(self.id, self.serial)
    }
}

impl Vault<'_> {
    /// The patches that make up the lineage as of commit `number`, the last first.
    fn patches(&self, number: u64) -> impl Iterator<Item = Patch> {
        let mut is_done = false;
        let all = (1..=number).rev().filter_map(|number| Patch::of(self.log.commit(number)));
        all.take_while(move |patch| !std::mem::replace(&mut is_done, patch.journal == 0))
    }

    /// The chunks that the present lineage needs.
    pub(crate) fn lineage_chunks(&self) -> Content {
        self.patches(self.log.number()).flat_map(|patch| patch.content).collect()
    }

    /// The state of the lineage when the run began.
    pub fn lineage_head(&self) -> Head {
        self.patches(self.began).next().map(|patch| patch.head()).unwrap_or_default()
    }

    /// The lineage when the run began. One that cannot be read starts over.
    pub async fn lineage(&mut self) -> Result<Lineage, Problem> {
        self.lineage_at(self.began).await
    }

    async fn lineage_at(&mut self, number: u64) -> Result<Lineage, Problem> {
        let new: Vec<_> =
            self.patches(number).take_while(|patch| patch.head() != self.lineage.head()).collect();
        let is_whole = new.last().map_or(self.patches(number).next().is_none(), |patch| patch.journal == 0);
        let mut lineage = if is_whole { Lineage::default() } else { self.lineage.clone() };
        for Patch { inline, content, .. } in new.into_iter().rev() {
            let patched = match self.chunks.read_outline(&content).await {
                Err(problem) if !is_local(&problem) => return Err(problem),
                stored => stored.ok().and_then(|stored| lineage.patched(&[&inline, &*stored].concat())),
            };
            let Some(patched) = patched else { return Ok(Lineage::default()) };
            lineage = patched;
        }
        self.lineage = lineage.clone();
        Ok(lineage)
    }

    /// Commits what the lineage makes of `tree` and `lesson`. `basis` is the lineage that the run began
    /// with, or the default if it starts over. Gives its new state, and whether no other device has had a
    /// part in that. A failure only leaves it knowing less.
    pub async fn learn(
        &mut self,
        basis: &Lineage,
        tree: &Entry,
        lesson: &Lesson,
    ) -> Result<Option<(Head, bool)>, Problem> {
        for _ in 0..ATTEMPTS {
            let stored = self.patches(self.log.number()).next();
            let is_alone = stored.as_ref().map(Patch::head).unwrap_or_default() == self.lineage_head();
            let latest = if is_alone { basis.clone() } else { self.lineage_at(self.log.number()).await? };
            if basis.head().id != 0 && basis.head().id != latest.head().id {
                break;
            }
            let observed = latest.observe(basis, tree);
            let Some(new) = observed.lineage.learn(lesson).filter(|_| !observed.is_contested) else { break };
            if new.head() == latest.head() {
                return Ok(Some((new.head(), is_alone)));
            }
            let new = new.named(self.site.memory.store.disk.random());
            match self
                .commit_lineage(stored.filter(|stored| stored.head() == latest.head()), &latest, &new)
                .await
            {
                Ok(true) => {
                    self.lineage = new;
                    return Ok(Some((self.lineage.head(), is_alone)));
                }
                Ok(false) => {}
                Err(problem) if problem.cause == Cause::Lost => return Err(problem),
                Err(_) => break,
            }
        }
        Ok(None)
    }

    /// False if another device was first. `last` is the patch that has led to `old`.
    async fn commit_lineage(
        &mut self,
        last: Option<Patch>,
        old: &Lineage,
        new: &Lineage,
    ) -> Result<bool, Problem> {
        let mut commit = self.log.next()?;
        if self
            .log
            .links
            .iter()
            .any(|link| u64::from_bytes(&link.commit.extras).is_ok_and(|version| version > VERSION))
        {
            return Err(Problem::refused("a newer tlvsync keeps the lineage of this vault"));
        }
        let change = last
            .map(|last| (new.patch(old), last))
            .map(|(bytes, last)| (last.journal + bytes.len() as u64, last.whole, bytes));
        let (journal, whole, bytes) =
            change.filter(|(journal, whole, _)| *journal <= SMALL_JOURNAL.max(*whole)).unwrap_or_else(|| {
                let bytes = new.patch(&Lineage::default());
                (0, bytes.len() as u64, bytes)
            });
        self.probe().await?;
        let (inline, packed) = bytes.split_at(if bytes.len() <= INLINE { bytes.len() } else { 0 });
        let (Head { id, serial, .. }, content) = (new.head(), self.chunks.put_outline(packed).await?);
        let patch = Patch { version: VERSION, id, serial, journal, whole, inline: inline.into(), content };
        commit.extras = patch.to_bytes().into();
        self.publish(commit).await
    }
}
