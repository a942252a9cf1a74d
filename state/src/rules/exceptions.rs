//! Exceptions, the patterns that start with `!`, that can never bring a path back.

use super::list::List;
use super::source::{Dialect, MAX_NOTICES, RuleSource, shown};
use crate::RelPath;
use std::rc::Rc;

/// Stands for whatever a `*` matches, in a path that is made up to try the rules on.
const ANYTHING: &str = "\u{1}any\u{1}";
/// Roughly the most patterns that are tried for one source. The rest of it goes unchecked.
const MAX_TRIES: usize = 200_000;

/// Why an exception does not hold for a path.
enum Obstacle<'a> {
    IgnoredFolder(RelPath),
    LaterPattern,
    OtherSource(&'a str),
}

/// Notices for the exceptions of `sources`, which apply together.
pub(super) fn notices(sources: &[RuleSource], dialect: Dialect) -> Vec<String> {
    if !sources.iter().any(|source| source.exceptions(dialect).next().is_some()) {
        return Vec::new();
    }
    let mut lists = Vec::<(&RuleSource, Rc<List>)>::new();
    for source in sources {
        if lists.iter().all(|(other, _)| other.text != source.text) {
            lists.extend(List::new(source, dialect).map(|list| (source, list)));
        }
    }
    let affordable = MAX_TRIES / (1 + lists.iter().map(|(_, list)| list.tries()).sum::<usize>());
    let mut notices = Vec::new();
    for (source, _) in &lists {
        let futile = source.exceptions(dialect).take(affordable).filter_map(|(number, pattern)| {
            let obstacles =
                examples(source, pattern)?.into_iter().map(|example| obstacle(source, &lists, example));
            let why = explain(source, obstacles.collect::<Option<Vec<_>>>()?.first()?);
            Some(format!(
                "{}:{number}: the exception `!{}` has no effect, {why}",
                source.origin,
                shown(pattern)
            ))
        });
        notices.extend(futile.take(MAX_NOTICES));
    }
    notices
}

/// Paths that `pattern` matches, at the top and further down, each with whether it is a folder.
fn examples(source: &RuleSource, pattern: &str) -> Option<Vec<(RelPath, bool)>> {
    if pattern.contains(['?', '[', '\\']) {
        return None;
    }
    let bare = pattern.trim_end_matches('/');
    let anchored =
        if bare.contains('/') { bare.trim_start_matches('/').into() } else { format!("**/{bare}") };
    let mut examples = Vec::new();
    for folders in ["", "*/"] {
        let path = anchored.replace("**/", folders).replace('*', ANYTHING);
        let path = source.folder.join(RelPath::parse(path.as_bytes()).ok()?.bytes());
        examples.extend((bare == pattern).then(|| (path.clone(), false)));
        examples.push((path, true));
    }
    Some(examples)
}

fn obstacle<'a>(
    own: &RuleSource,
    lists: &[(&'a RuleSource, Rc<List>)],
    (path, is_folder): (RelPath, bool),
) -> Option<Obstacle<'a>> {
    // What holds for a folder of any name says nothing of those that other lines name.
    let is_named = |folder: &RelPath| !folder.name().contains(&1);
    lists.iter().find_map(|(source, list)| {
        let folders = path.parent().lineage().filter(is_named).collect::<Vec<_>>();
        match folders.into_iter().rfind(|folder| list.verdict(folder, true) == Some(true)) {
            None if list.verdict(&path, is_folder) != Some(true) => None,
            _ if *source != own => Some(Obstacle::OtherSource(&source.origin)),
            Some(folder) => Some(Obstacle::IgnoredFolder(folder)),
            None => Some(Obstacle::LaterPattern),
        }
    })
}

fn explain(source: &RuleSource, obstacle: &Obstacle<'_>) -> String {
    match obstacle {
        Obstacle::IgnoredFolder(folder) => {
            let inner = String::from_utf8_lossy(folder.below(&source.folder).unwrap_or_default());
            let name = shown(&inner.replace(ANYTHING, "*"));
            format!(
                "because the whole folder {name} is ignored. Put the lines `!/{name}/` and `/{name}/*` before it"
            )
        }
        Obstacle::LaterPattern => "because a later pattern ignores the same paths again. Put it last".into(),
        Obstacle::OtherSource(origin) => format!("because {origin} ignores the same paths. Put it there"),
    }
}
