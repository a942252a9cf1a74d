//! `--history`.

use super::log;
use crate::event::summary::Summary;
use crate::event::{Ending, Event, History};
use crate::peer::Scan;
use crate::run::ends::Ends;
use replica::{Deed, Scope, Store};
use state::{Problem, RelPath, RuleSource, Rules, Sides};
use std::collections::BTreeSet;

/// Lists the versions at and below `what`. A bare name or a pattern is looked for in every folder.
pub(crate) async fn show(ends: &mut Ends<'_>, store: &Store, what: &RelPath) -> Result<Summary, Problem> {
    let roots = ends.open(&Scope { dry_run: true, merge: true, ..Scope::default() }, Scan::Nothing).await?;
    ends.remote.scanned(&roots.scope, store).await?;
    if !ends.remote.abilities().history {
        ends.ui.notice("the server speaks only version 1 of the protocol, so only this side has a history");
    }
    let search = Search::new(what);
    let mut runs = log::read(ends, None, search.start()).await?;
    for run in &mut runs {
        run.records.retain(|(_, record)| match &record.deed {
            Deed::Moved(to) => search.matches(&record.kept.path, false) || search.matches(to, false),
            deed => deed.keeps() && search.matches(&record.kept.path, record.kept.entry.is_folder()),
        });
        // A folder is worth a line only if nothing in it has one.
        let parents: BTreeSet<_> =
            run.records.iter().flat_map(|(_, record)| record.kept.path.parent().lineage()).collect();
        run.records
            .retain(|(_, record)| !record.kept.entry.is_folder() || !parents.contains(&record.kept.path));
    }
    runs.retain(|run| !run.records.is_empty());
    let sizes = Sides(
        log::runs(ends).await?.0.map(|runs| runs.iter().map(|run| run.bytes).fold(0, u64::saturating_add)),
    );
    ends.ui.report(Event::History(&History { path: what.clone(), runs, sizes }));
    ends.close().await?;
    Ok(ends.ui.end(Ending::Listing, false))
}

struct Search<'a> {
    path: &'a RelPath,
    /// The same as a pattern, as in `.gitignore`, unless it can only mean that path.
    pattern: Option<Rules>,
    root: RelPath,
}

impl<'a> Search<'a> {
    fn new(path: &'a RelPath) -> Self {
        let is_loose = path.parts().count() == 1 || path.bytes().iter().any(|byte| b"*?[".contains(byte));
        let text = String::from_utf8_lossy(path.bytes());
        // These two mean something else at the start of a line of rules.
        let text = if text.starts_with(['#', '!']) { format!("\\{text}") } else { text.into() };
        let mut rules = Rules::default();
        let source = RuleSource { origin: "--history".into(), folder: RelPath::default(), text };
        let pattern = (is_loose && rules.add(&source).is_ok()).then_some(rules);
        Self { path, pattern, root: RelPath::default() }
    }

    fn start(&self) -> &RelPath {
        if self.pattern.is_some() { &self.root } else { self.path }
    }

    fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        let is_found = |pattern: &Rules| {
            path.lineage().any(|above| {
                above.name() == self.path.bytes() || pattern.matches(&above, is_folder || above != *path)
            })
        };
        path.is_within(self.path) || self.pattern.as_ref().is_some_and(is_found)
    }
}
