use crate::ledger::Contents;
use crate::properties::*;
use crate::{Direction, Policy, RelPath, Side, Sides, Stamp};
use fastrand::Rng;

fn everything() -> Selection {
    Selection { classes: Classes::ALL, ..Selection::default() }
}

fn attribute(name: &str) -> Property {
    Property::Attribute(name.as_bytes().into())
}

fn path(text: &str) -> RelPath {
    RelPath::parse(text.as_bytes()).unwrap()
}

fn random_row(rng: &mut Rng) -> Properties {
    let id = |rng: &mut Rng| Id::new(rng.u32(..2), "");
    let acl = |rng: &mut Rng| {
        let named = AclEntry::new(Acl::NAMED_USER, Some(id(rng)), rng.u8(..2));
        Value::Acl(Acl(vec![named, AclEntry::new(Acl::GROUP, None, 0), AclEntry::new(Acl::MASK, None, 7)]))
    };
    let mut values =
        Values::from([(Property::Owner, Value::Id(id(rng))), (Property::Group, Value::Id(id(rng)))]);
    let optional = [
        (Property::SetId, Value::Bits(0o2000 << rng.u8(..2))),
        (Property::Acl, acl(rng)),
        (attribute("user.a"), Value::Bytes(vec![0; rng.usize(..3)].into())),
        (attribute("user.b"), Value::Bytes([rng.u8(..2)].into())),
    ];
    values.extend(optional.into_iter().filter(|_| rng.bool()));
    Properties::new(Classes::ALL, values)
}

#[test]
fn rows_survive_their_encoding_and_no_bytes_make_it_panic() {
    let rng = &mut Rng::with_seed(19);
    for _ in 0..2000 {
        let row = random_row(rng);
        let mut bytes = row.encode();
        assert_eq!(Properties::decode(&bytes).unwrap().values(), row.values());
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        bytes.truncate(rng.usize(at..=bytes.len()));
        if let Some(other) = Properties::decode(&bytes) {
            assert_eq!(Properties::decode(&other.encode()), Some(other));
        }
    }
}

#[test]
fn a_merge_keeps_each_change_is_symmetric_and_comes_to_rest() {
    let (rng, selection) = (&mut Rng::with_seed(19), everything());
    for _ in 0..3000 {
        let (base, mut settling) = (random_row(rng), Settling::new(&selection, "DATE"));
        settling.policy = [Policy::Skip, Policy::KeepBoth][rng.usize(..2)];
        let now = Sides([random_row(rng), random_row(rng)]);
        let rows = Rows { now, base: Sides([base.clone(), base.clone()]), ..Rows::default() };
        let merged = merge(&rows, &settling);
        let mut swapped = rows.clone();
        swapped.now.0.reverse();
        assert_eq!(merge(&swapped, &settling).targets[Side::Remote], merged.targets[Side::Local]);
        for side in Side::BOTH {
            for property in base.differences(&rows.now[side]) {
                let is_unopposed = rows.now[side.other()].get(property) == base.get(property);
                if is_unopposed && !merged.conflicts.contains(property) {
                    assert_eq!(merged.targets[side.other()].get(property), rows.now[side].get(property));
                }
            }
        }
        let next = rows.settled(&merged, Sides([None, None]), &selection);
        let again = merge(&next, &settling);
        assert_eq!((again.targets, again.conflicts), (merged.targets, merged.conflicts));
    }
}

#[test]
fn a_side_that_sees_nothing_changes_nothing_even_in_a_mirror() {
    let (rng, selection) = (&mut Rng::with_seed(19), everything());
    for direction in [Direction::Both, Direction::Mirror(Side::Local)] {
        let (row, settling) = (random_row(rng), Settling { direction, ..Settling::new(&selection, "DATE") });
        let (now, base) = (Sides([row.clone(), Properties::default()]), Sides([row.clone(), row.clone()]));
        let merged = merge(&Rows { now, base, ..Rows::default() }, &settling);
        assert!(merged.targets[Side::Local] == row && merged.conflicts.is_empty() && merged.held.is_empty());
    }
}

#[test]
fn a_label_travels_only_if_it_is_named_and_a_mark_never() {
    let covers = |patterns: &[&str], name| {
        Selection { patterns: patterns.iter().map(|pattern| pattern.to_string()).collect(), ..everything() }
            .covers(&attribute(name))
    };
    assert!(covers(&[], "user.a") && !covers(&[], "trusted.a") && covers(&["*s?ed.*"], "trusted.a"));
    assert!(
        !covers(&["*", "security.*"], "security.selinux")
            && covers(&["security.selinux"], "security.selinux")
    );
    assert!(!covers(&["user.tlvsync.1"], "user.tlvsync.1") && !covers(&["*"], "system.posix_acl_access"));
    assert!(!covers(&["!user.*"], "user.a") && covers(&["!user.*", "user.a*"], "user.a"));
}

#[test]
fn a_table_tells_a_folders_row_from_a_file_called_like_it() {
    let (rng, mut table) = (&mut Rng::with_seed(19), Table::default());
    let rows = [("d", true), ("d/=", true), ("d/=/=", false), ("d/==", false)].map(|(name, is_folder)| {
        let row = random_row(rng);
        table.set(&path(name), is_folder, &row, Stamp::NONE);
        (name.replacen('d', "e/f", 1), row)
    });
    table.rename([(&path("d"), &path("e/f"))].into_iter());
    let mut contents = Contents::default();
    Table::store(&mut contents, &mut [("t", &mut table)]);
    let mut table = Table::load(&contents.tree, &contents.notes, "t");
    rows.iter().for_each(|(name, row)| assert_eq!(table.get(&path(name)), Some(row)));
    assert_eq!(table.changed_since(&mut Table::default()), rows.map(|(name, _)| path(&name)));
}
