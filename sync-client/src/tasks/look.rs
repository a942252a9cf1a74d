//! `--list` and `--get`: using a server without syncing with it.

use super::fetch::{Wanted, fetch_into};
use crate::event::line::Op;
use crate::event::summary::Summary;
use crate::event::{Ending, Event};
use crate::peer::exchange::Failure;
use crate::peer::{Known, Request, Scan};
use crate::run::{Pair, report};
use replica::Scope;
use state::{Digest, Entry, Node, Problem, RelPath, Side, Sides, walk};

pub(crate) async fn overview(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    match pair.ends.remote.offer().await? {
        Some(offer) => pair.ends.ui.report(Event::Offer(&offer)),
        None => return list(pair, &RelPath::default()).await,
    }
    Ok(pair.ends.ui.end(Ending::Listing, false))
}

/// The remote tree, limited to `path`, with every file below that read.
async fn remote_tree(pair: &mut Pair<'_>, path: &RelPath, read: bool) -> Result<Entry, Problem> {
    let Pair { ends, base, .. } = pair;
    let mut scope = Scope { dry_run: true, merge: false, only: vec![path.clone()], ..ends.job.scope.clone() };
    let (terms, nothing) = (ends.terms(None), Node::empty());
    ends.carried = ends.job.carried.within(ends.remote.abilities().properties);
    ends.remote
        .begin(Request { scope: &scope, terms: &terms, carried: &ends.carried, scan: Scan::Everything })
        .await?;
    ends.remote.meet("", None).await?;
    let root = ends.remote.root().await?;
    ends.local.set_algorithm(root.hashing.with(None))?;
    scope.rules.extend(root.opened.rules);
    ends.remote.scanned(&scope, &base.store).await?;
    let remote = ends.remote.tree(Known { base: &nothing, local: &nothing, with_hidden: false }).await?;
    let trees = Sides([nothing, remote]);
    let top = trees[Side::Remote].at(path).filter(|top| !top.is_hidden());
    let top = top.ok_or_else(|| Problem::failed(format_args!("the server has no {path}")))?;
    let unread = walk(path.clone(), top)
        .filter(|(_, entry)| read && entry.file().is_some_and(|file| file.fingerprint.get().is_none()));
    let failures =
        ends.fingerprint(&trees, Sides([Vec::new(), unread.map(|(path, _)| path).collect()])).await?;
    let unreadable = walk(path.clone(), top).filter_map(|(path, entry)| match entry.skip()? {
        state::Skip::Unreadable(reason) => Some((Side::Remote, path, Problem::failed(reason))),
        _ => None,
    });
    report::failures(
        ends.ui,
        &failures
            .into_iter()
            .chain(unreadable)
            .map(|(side, path, problem)| Failure::at(side, path, problem))
            .collect::<Vec<_>>(),
    );
    Ok(trees[Side::Remote].clone())
}

fn below(tree: &Entry, path: &RelPath) -> impl Iterator<Item = (RelPath, Entry)> + use<> {
    let entries = tree.at(path).map(|top| walk(path.clone(), top)).into_iter().flatten();
    entries.filter(|(path, entry)| !path.is_root() && entry.skip().is_none())
}

pub(crate) async fn list(pair: &mut Pair<'_>, path: &RelPath) -> Result<Summary, Problem> {
    let tree = remote_tree(pair, path, true).await?;
    below(&tree, path).for_each(|(path, entry)| pair.ends.ui.report(Event::Entry(&path, &entry)));
    pair.ends.close().await?;
    Ok(pair.ends.ui.end(Ending::Listing, false))
}

pub(crate) async fn get(pair: &mut Pair<'_>, what: &RelPath) -> Result<Summary, Problem> {
    let (tree, path) = match std::str::from_utf8(what.bytes()).ok().and_then(state::text::unhex).map(Digest) {
        Some(fingerprint) => {
            let tree = remote_tree(pair, &RelPath::default(), true).await?;
            let matches = |(_, entry): &(RelPath, Entry)| {
                entry.file().is_some_and(|file| file.fingerprint.get() == Some(&fingerprint))
            };
            let found = below(&tree, &RelPath::default())
                .find(matches)
                .map(|(path, _)| path)
                .or(tree.at(what).map(|_| what.clone()));
            (
                tree,
                found.ok_or_else(|| {
                    Problem::failed(format_args!("the server has no file with the fingerprint {what}"))
                })?,
            )
        }
        None => (remote_tree(pair, what, false).await?, what.clone()),
    };
    let wanted = |(path, entry): (RelPath, Entry)| Wanted {
        holder: Side::Remote,
        source: path.clone().into(),
        path,
        entry: entry.with_children(Vec::new()),
    };
    let mut above: Vec<_> = path
        .parent()
        .lineage()
        .filter_map(|folder| Some((folder.clone(), tree.at(&folder)?.clone())))
        .collect();
    above.reverse();
    let (replica, wanted) =
        (pair.ends.local.replica().clone(), above.into_iter().chain(below(&tree, &path)).map(wanted));
    fetch_into(pair, &replica, &path, wanted.collect(), &tree, Op::Import).await
}
