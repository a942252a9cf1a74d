//! Rebuilding the remote tree from digests: a subtree that the client already knows is not listed.

use crate::peer::Known;
use link::Channel;
use protocol::{Addition, Listed, MAX_ENTRIES, Message, buckets};
use state::{Cause, Digest, Draft, Entry, Folder, Kind, Node, Problem, RelPath, Stamp};
use std::cell::{Cell, OnceCell};
use std::collections::HashMap;

/// Folders with fewer children than this are listed whole.
const WORTH_BUCKETS: usize = 32;
/// So many changed folders are only compared with those beside them.
const FEW_EDITED: usize = 64;

/// Which of the server's trees is listed.
#[derive(Clone, Copy)]
pub(super) enum Of {
    Tree,
    Properties,
}

/// The trees from which the remote one can borrow.
struct Lender<'a> {
    base: &'a Entry,
    local: &'a Entry,
    /// The base's folders, wherever they lie, so that a renamed one is recognized.
    by_digest: OnceCell<HashMap<Digest, Entry>>,
    edited: Cell<usize>,
    merkle: bool,
    with_hidden: bool,
}

impl Lender<'_> {
    /// The folder that `listed` stands for, if it need not be listed.
    fn folder(&self, path: &RelPath, listed: &Listed) -> Option<Entry> {
        let digest = listed.digest.filter(|_| self.merkle)?;
        let at = |tree: &Entry| tree.at(path).filter(|folder| folder.digest() == Some(digest)).cloned();
        // Hidden entries matter only where there is something to do.
        let local = at(self.local);
        let known = match listed.hides && (local.is_none() || self.with_hidden) {
            true => None,
            false => at(self.base).or(local).or_else(|| self.renamed(path, digest)),
        };
        let mode = listed.entry.mode();
        known.map(|known| match known.folder() {
            Some(folder) if folder.mode != mode => {
                Node::new(path.name(), Kind::Folder(folder.with_mode(mode)))
            }
            _ => known.named(path.name()),
        })
    }

    /// The base's folder with this digest. Where the base has one at `path` too, it has most likely been
    /// edited. Going through all the base for the few such folders of a save would take longer than the rest of its run.
    fn renamed(&self, path: &RelPath, digest: Digest) -> Option<Entry> {
        if self.base.at(path).is_some_and(|old| old.is_folder()) && self.edited.get() < FEW_EDITED {
            self.edited.update(|count| count + 1);
            let siblings = self.base.at(&path.parent())?.children();
            return siblings.iter().find(|sibling| sibling.digest() == Some(digest)).cloned();
        }
        self.by_digest.get_or_init(|| index(self.base)).get(&digest).cloned()
    }

    /// What the folder at `path` probably looks like, and into how many buckets to deal it.
    fn guess(&self, path: &RelPath) -> Option<(&Entry, usize)> {
        let folder = self.base.at(path).filter(|base| !base.children().is_empty()).or(self.local.at(path))?;
        let count = folder.children().len();
        (self.merkle && count >= WORTH_BUCKETS).then_some((folder, count.isqrt()))
    }
}

fn index(tree: &Entry) -> HashMap<Digest, Entry> {
    let (mut found, mut pending) = (HashMap::new(), vec![tree.clone()]);
    while let Some(folder) = pending.pop() {
        found.extend(folder.digest().map(|digest| (digest, folder.clone())));
        pending.extend(folder.opened().children().iter().filter(|child| child.is_folder()).cloned());
    }
    found
}

/// Lists one level of the tree at a time, with all its requests in flight together. `first` takes what
/// the server sends before its answers.
pub(super) async fn fetch(
    channel: &Channel,
    root: Listed,
    Known { base, local, with_hidden }: Known<'_>,
    merkle: bool,
    of: Of,
    first: impl Future<Output = Result<(), Problem>>,
) -> Result<Entry, Problem> {
    let (known, top) = (
        Lender { base, local, by_digest: OnceCell::new(), edited: Cell::new(0), merkle, with_hidden },
        RelPath::default(),
    );
    if let Some(tree) = known.folder(&top, &Listed { entry: Node::empty(), ..root }) {
        return first.await.map(|()| tree);
    }
    let (mut tree, mut level, mut entries) = (Draft::default(), vec![(top, None)], 0u64);
    let mut first = Some(first);
    while !level.is_empty() {
        let ask = async {
            for (path, _) in &level {
                let guess =
                    known.guess(path).map(|(folder, count)| buckets(folder, count)).unwrap_or_default();
                let buckets = guess.iter().map(|bucket| bucket.digest().unwrap_or_default()).collect();
                match of {
                    Of::Tree => Message::List { path: path.clone(), buckets }.send(channel).await?,
                    Of::Properties => {
                        Addition::ListRows { path: path.clone(), buckets }.send(channel).await?
                    }
                }
            }
            Ok(())
        };
        let hear = async {
            if let Some(first) = first.take() {
                first.await?;
            }
            let mut next = Vec::new();
            for (path, mode) in &level {
                let children = children(channel, &known, path, &mut next, &mut entries).await?;
                tree.set(
                    path,
                    Some(Node::new(path.name(), Kind::Folder(Folder::new(*mode, Stamp::NONE, children)))),
                );
            }
            Ok::<_, Problem>(next)
        };
        level = turn::both(hear, ask).await?.0;
    }
    Ok(tree.tree())
}

/// Takes the answer to one `List`. Folders that need a listing of their own are added to `next`.
async fn children(
    channel: &Channel,
    known: &Lender<'_>,
    folder: &RelPath,
    next: &mut Vec<(RelPath, state::Mode)>,
    count: &mut u64,
) -> Result<Vec<Entry>, Problem> {
    let bad = |why: &str| {
        Problem::new(Cause::Lost, format_args!("the server's listing of {folder} cannot be used: {why}"))
    };
    let mut children = Vec::new();
    let same = loop {
        let entries = match Message::receive(channel).await? {
            Message::Entries { entries } => entries,
            Message::Listed { same } => break same,
            other => return Err(other.unexpected()),
        };
        turn::spend(entries.len() as u64).await;
        for listed in entries {
            let (name, mut entry) = (&listed.entry.name, listed.entry.clone());
            if name.is_empty() || replica::is_reserved(name) {
                return Err(bad("it holds a reserved name"));
            }
            // The server marks what lies too deep as unreadable, which is the last thing it may list.
            let path = folder.join(name);
            if entry.skip().is_none() {
                path.clone().within_limits().map_err(|limit| bad(limit.0))?;
            }
            if entry.is_folder() {
                match known.folder(&path, &listed) {
                    Some(folder) => entry = folder,
                    None => next.push((path, entry.mode())),
                }
            }
            *count += entry.totals().files + entry.totals().folders + u64::from(entry.skip().is_some());
            if *count > MAX_ENTRIES {
                return Err(bad("the tree has more than 20,000,000 entries"));
            }
            children.push(entry);
        }
    };
    if let Some((guess, count)) = known.guess(folder) {
        let unchanged = buckets(guess, count)
            .into_iter()
            .zip(same)
            .filter(|(_, same)| *same)
            .flat_map(|(bucket, _)| bucket.0);
        children.extend(unchanged.filter(|child| !child.is_hidden()).cloned());
    }
    children.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    if children.is_sorted_by(|a, b| a.name < b.name) {
        Ok(children)
    } else {
        Err(bad("it holds a name twice"))
    }
}
