//! Trees are written as text: `a=x d/b=y:755@5 e/ l>target junk!ignored`. A file has its content
//! after `=`, then perhaps a mode and a time. `!` marks a skipped entry, and content that starts
//! with `#` has the size of a database.

mod ledger;
mod lineage;
mod metadata;
mod packed;
mod properties;
mod reconcile;
mod renames;
mod text;

use crate::*;

fn path(text: &str) -> RelPath {
    RelPath::parse(text.as_bytes()).unwrap()
}

fn tree(text: &str) -> Entry {
    let mut draft = Draft::default();
    let folder = |mode| Kind::Folder(Folder::new(mode, Stamp::NONE, Vec::new()));
    for word in text.split_whitespace() {
        let (word, time) = word.split_once('@').unwrap_or((word, "1"));
        let (word, mode) = word
            .split_once(':')
            .map_or((word, None), |(word, mode)| (word, Some(u16::from_str_radix(mode, 8).ok())));
        let (name, rest) = word.split_at(word.find(['=', '>', '!']).unwrap_or(word.len()));
        let kind = match rest.split_at(rest.len().min(1)) {
            ("=", content) => Kind::File(File {
                size: if content.starts_with('#') { 4096 } else { 1000 * content.len() as u64 },
                time: Time { seconds: time.trim_end_matches('~').parse().unwrap(), nanos: 0 },
                coarse: time.ends_with('~'),
                mode: mode.unwrap_or(Some(0o644)),
                fingerprint: Digest::of(content.as_bytes()).into(),
                ..File::default()
            }),
            (">", target) => Kind::Link(target.as_bytes().into()),
            ("!", "ignored") => Kind::Skipped(Skip::Ignored),
            ("!", reason) => Kind::Skipped(Skip::Unreadable(reason.into())),
            _ => folder(mode.unwrap_or(Some(0o755))),
        };
        for above in path(name).parent().lineage().collect::<Vec<_>>().iter().rev() {
            if !draft.get(above).is_some_and(|entry| entry.is_folder()) {
                draft.set(above, Some(Node::new(b"", folder(Some(0o755)))));
            }
        }
        draft.update(&path(name), Node::new(b"", kind));
    }
    draft.tree()
}

fn atomic() -> Rules {
    let mut atomic = Rules::default();
    atomic
        .add(&RuleSource { origin: String::new(), folder: RelPath::default(), text: "atom".into() })
        .unwrap();
    atomic
}

fn plan(base: &Entry, trees: &Sides<Entry>, policy: Policy, direction: Direction) -> Plan {
    let settings = Settings {
        policy: &|_| policy,
        direction,
        atomic: &atomic(),
        repair: false,
        remote_renames: true,
        date: "T",
    };
    reconcile(base, trees, &settings)
}

/// Takes every step of `plan`, insisting on what a replica would.
fn carry_out(plan: &Plan, trees: &Sides<Entry>) -> Sides<Entry> {
    Sides(Side::BOTH.map(|side| {
        let asides = plan.asides.iter().filter(|aside| aside.side == side).map(|aside| {
            let entry = trees[side].at(&aside.from).unwrap().clone();
            Step::Move { from: aside.from.clone(), path: aside.to.clone(), entry, replace: false }
        });
        let adjustments = plan.adjustments(side);
        take(
            &trees[side],
            asides.chain(Reuse::find(plan, side, &trees[side]).steps(plan, side)).chain(adjustments),
        )
    }))
}

fn take(tree: &Entry, steps: impl Iterator<Item = Step>) -> Entry {
    let mut draft = Draft::new(tree.clone());
    for step in steps {
        if let Step::Write { path, replace, .. } | Step::Move { path, replace, .. } = &step {
            assert!(
                draft.get(&path.parent()).is_some_and(|parent| parent.is_folder()),
                "{step:?} has no folder"
            );
            assert!(draft.get(path).is_none_or(|old| *replace && !old.is_folder()), "{step:?} is blocked");
        }
        if let Step::Move { from, .. } = &step {
            assert!(draft.get(from).is_some(), "{step:?} has no source");
        }
        step.record(&mut draft);
    }
    draft.tree()
}
