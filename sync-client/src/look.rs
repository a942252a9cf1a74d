//! `--list` and `--get`: using a server without syncing with it.

use crate::apply::Failure;
use crate::fetch::{Wanted, fetch_into};
use crate::pair::Pair;
use crate::ui::{Op, Summary};
use replica::{Scope, View};
use state::{Digest, Entry, Node, Problem, RelPath, Side, Sides, walk};

pub(crate) async fn overview(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    match pair.remote.offer().await? {
        Some((name, key, shares)) => pair.ui.offer(&name, &key, &shares),
        None => return list(pair, &RelPath::default()).await,
    }
    Ok(pair.ui.end_listing())
}

/// The remote tree, limited to `path`, with every file below that read.
async fn remote_tree(pair: &mut Pair<'_>, path: &RelPath, read: bool) -> Result<Entry, Problem> {
    let mut scope = Scope { dry_run: true, merge: false, only: vec![path.clone()], ..pair.job.scope.clone() };
    pair.remote.begin(&scope, pair.job, Some(None)).await?;
    scope.rules.extend(pair.remote.identify("").await?.rules);
    let scanned = pair.remote.scanned(&scope, &pair.base.store).await?;
    let trees = Sides([Node::empty(), pair.remote.tree(scanned.root, &Node::empty(), &Node::empty()).await?]);
    let top = trees[Side::Remote].at(path).filter(|top| !top.is_hidden());
    let top = top.ok_or_else(|| Problem::failed(format_args!("the server has no {path}")))?;
    let unread = walk(path.clone(), top)
        .filter(|(_, entry)| read && entry.file().is_some_and(|file| file.fingerprint.get().is_none()));
    let failures =
        pair.fingerprint(&trees, Sides([Vec::new(), unread.map(|(path, _)| path).collect()])).await?;
    let unreadable = walk(path.clone(), top).filter_map(|(path, entry)| match entry.skip()? {
        state::Skip::Unreadable(reason) => Some((Side::Remote, path, Problem::failed(reason))),
        _ => None,
    });
    pair.ui.failures(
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
    below(&tree, path).for_each(|(path, entry)| pair.ui.entry(&path, &entry));
    pair.end().await?;
    Ok(pair.ui.end_listing())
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
    let (mut view, wanted) =
        (View::new(pair.local.replica()), above.into_iter().chain(below(&tree, &path)).map(wanted));
    fetch_into(pair, &mut view, &path, wanted.collect(), &tree, Op::Import).await
}
