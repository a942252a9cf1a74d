//! Merging the properties of one entry, each by itself and three ways.
//!
//! Each side has a base of its own: what it showed when the two were last in sync. A side that
//! maps a name to another number, or cannot store a value, then has not changed anything.

use super::{Acl, Granted, Properties, Property, Selection, Value, Values};
use crate::{Direction, Policy, Side, Sides};
use std::collections::BTreeSet;

/// All that is known of one entry on both sides.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rows {
    /// What each side has.
    pub now: Sides<Properties>,
    /// What each had when they were last in sync.
    pub base: Sides<Properties>,
    /// What each could not be given then. Only the names count.
    pub owed: Sides<Properties>,
}

/// How the differences at one path are settled.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Settling<'a> {
    /// What the run carries.
    pub selection: &'a Selection,
    /// Which sides may be changed.
    pub direction: Direction,
    /// For a property that both sides changed.
    pub policy: Policy,
    /// The side whose file was modified later, if one was.
    pub newer: Option<Side>,
    /// The side that is sent the other's content.
    pub receiver: Option<Side>,
    /// Whether what a side is owed is worth another try.
    pub retries: bool,
    /// As it goes into the name of an attribute that is set aside.
    pub date: &'a str,
}

impl<'a> Settling<'a> {
    /// Both ways, and leaving conflicts open.
    pub fn new(selection: &'a Selection, date: &'a str) -> Self {
        let (direction, policy) = (Direction::Both, Policy::Skip);
        Self { selection, direction, policy, newer: None, receiver: None, retries: false, date }
    }
}

/// What is to become of one entry.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Merged {
    /// What each side is to have.
    pub targets: Sides<Properties>,
    /// What both sides changed, each in its own way.
    pub conflicts: Vec<Property>,
    /// What a side has changed against the direction of the run.
    pub held: Vec<(Side, Property)>,
    /// What stays owed to a side without another try.
    pub deferred: Vec<(Side, Property)>,
}

enum Verdict {
    Stays,
    /// This side's value goes to the other.
    From(Side),
    Deferred(Side),
    Conflict,
}

/// Decides what makes the properties of both sides the same.
pub fn merge(rows: &Rows, settling: &Settling<'_>) -> Merged {
    let mut merged = Merged { targets: rows.now.clone(), ..Merged::default() };
    let properties: BTreeSet<_> = rows.now.0.iter().flat_map(|now| now.values().keys()).collect();
    for property in properties.into_iter().filter(|property| settling.selection.covers(property)) {
        let verdict = match rows.verdict(property, settling) {
            Verdict::Conflict => merged.settle(rows, property, settling),
            verdict => verdict,
        };
        match verdict {
            Verdict::From(side)
                if settling.direction.changes(side.other()) && *property == Property::SetId =>
            {
                merged.give_set_id(side.other(), rows.now[side].get(property));
            }
            Verdict::From(side) if settling.direction.changes(side.other()) => {
                merged.give(side.other(), property, rows.now[side].get(property));
            }
            Verdict::From(side) if rows.now[side.other()].knows(property) => {
                merged.held.push((side, property.clone()));
            }
            Verdict::From(side) => merged.deferred.push((side.other(), property.clone())),
            Verdict::Deferred(side) => merged.deferred.push((side, property.clone())),
            Verdict::Conflict => merged.conflicts.push(property.clone()),
            Verdict::Stays => {}
        }
    }
    merged
}

impl Rows {
    /// Whether `side` could not be given `property`.
    pub fn owes(&self, side: Side, property: &Property) -> bool {
        self.owed[side].get(property).is_some()
    }

    fn verdict(&self, property: &Property, settling: &Settling<'_>) -> Verdict {
        let values = Sides(self.now.0.each_ref().map(|now| now.get(property)));
        if Value::same(values[Side::Local], values[Side::Remote]) {
            return Verdict::Stays;
        }
        let has_changed = |side: Side| {
            self.now[side].knows(property) != self.base[side].knows(property)
                || !Value::same(values[side], self.base[side].get(property))
        };
        let which = |holds: &dyn Fn(Side) -> bool| Side::BOTH.into_iter().find(|&side| holds(side));
        let is_new = !self.base.0.iter().all(|base| base.knows(property))
            || Side::BOTH
                .into_iter()
                .all(|side| values[side].is_some() && self.base[side].get(property).is_none());
        // A run that did not carry it has given the side a new version or a new mode.
        let is_side_effect = |side: Side| match (values[side], self.base[side].get(property)) {
            (Some(Value::Acl(now)), Some(Value::Acl(old))) => {
                *property == Property::Acl && now.names_same(old)
            }
            (now, _) => now.is_none() && property.is_tied_to_content(),
        };
        let is_spoilt = |side: Side| self.owes(side, property) && has_changed(side) && is_side_effect(side);
        if let Some(side) = which(&is_spoilt) {
            return Verdict::From(side.other());
        }
        if which(&has_changed).is_none() {
            match which(&|side| self.owes(side, property)) {
                Some(side) if settling.retries || settling.receiver == Some(side) => {
                    return Verdict::From(side.other());
                }
                Some(side) => return Verdict::Deferred(side),
                None if !is_new => return Verdict::Stays,
                None => {}
            }
        }
        let mirror = if let Direction::Mirror(side) = settling.direction { Some(side) } else { None };
        if let Some(receiver) = which(&|side| !self.now[side].knows(property)).or(mirror) {
            return Verdict::From(receiver.other());
        }
        if is_new {
            return self.first_verdict(property, settling);
        }
        match which(&|side| !has_changed(side) && !self.owes(side.other(), property)) {
            Some(unchanged) => Verdict::From(unchanged.other()),
            None => Verdict::Conflict,
        }
    }

    /// Without a base, a side gives way if it has no more than a plain copy would.
    fn first_verdict(&self, property: &Property, settling: &Settling<'_>) -> Verdict {
        if let Some(receiver) = settling.receiver.filter(|_| property.is_tied_to_content()) {
            return Verdict::From(receiver.other());
        }
        let is_plain = |side: Side| match (self.now[side].get(property), self.now[side.other()].get(property))
        {
            (None, _) => !self.owes(side.other(), property),
            (Some(_), None) if self.owes(side, property) => true,
            (Some(Value::Id(id)), _) => id.is_default,
            (Some(Value::Acl(own)), Some(Value::Acl(other))) => {
                *property == Property::Acl && own.is_narrowed(other)
            }
            _ => false,
        };
        match Side::BOTH.map(is_plain) {
            [true, true] => Verdict::Stays,
            [false, true] => Verdict::From(Side::Local),
            [true, false] => Verdict::From(Side::Remote),
            [false, false] => Verdict::Conflict,
        }
    }

    /// The base and the debts after a run that decided on `merged`, and whose steps have succeeded.
    /// `granted` tells of those that did not do just what was wished.
    pub fn settled(&self, merged: &Merged, granted: Sides<Option<&Granted>>, selection: &Selection) -> Self {
        let mut next = Self::default();
        for side in Side::BOTH {
            let (now, old) = (
                granted[side].map_or(&merged.targets[side], |granted| &granted.properties),
                &self.base[side],
            );
            let stays = |property: &Property| !selection.covers(property) || merged.is_open(property);
            let kept = old.values().iter().filter(|(property, _)| stays(property));
            let values = now.values().iter().filter(|(property, _)| !stays(property)).chain(kept);
            next.base[side] = Properties::new(
                now.known() | (old.known() - selection.classes),
                values.map(|(property, value)| (property.clone(), value.clone())).collect(),
            );

            let refused =
                granted[side].iter().flat_map(|granted| &granted.refused).map(|(property, _)| property);
            let deferred =
                merged.deferred.iter().filter(|(own, _)| *own == side).map(|(_, property)| property);
            let owed = self.owed[side].values().keys().filter(|property| stays(property));
            next.owed[side] = names(owed.chain(refused).chain(deferred));
            next.now[side] = now.clone();
        }
        next
    }
}

/// A row that only lists `properties`.
fn names<'a>(properties: impl Iterator<Item = &'a Property>) -> Properties {
    let blank = |property: &Property| match property {
        Property::Owner | Property::Group => Value::Id(super::Id::new(0, "")),
        Property::SetId => Value::Bits(0o6000),
        Property::Acl | Property::DefaultAcl => Value::Acl(Acl(Vec::new())),
        Property::Attribute(_) => Value::Bytes(Box::default()),
    };
    let values: Values = properties.map(|property| (property.clone(), blank(property))).collect();
    Properties::new(super::Classes::NONE, values)
}

impl Merged {
    /// For an entry that `receiver` gets anew, with all that the other side knows of it.
    pub fn copy(rows: &Rows, receiver: Side) -> Self {
        let source = &rows.now[receiver.other()];
        Self { targets: Sides([source.clone(), source.clone()]), ..Self::default() }
    }

    fn give(&mut self, side: Side, property: &Property, value: Option<&Value>) {
        self.targets[side] = self.targets[side].with([(property, value)]);
    }

    /// The bits lend the rights of one owner or group, and so travel only together with that.
    fn give_set_id(&mut self, side: Side, value: Option<&Value>) {
        let bits = if let Some(&Value::Bits(bits)) = value { bits } else { 0 };
        let lent = [(0o4000, Property::Owner), (0o2000, Property::Group)];
        let lent = || lent.iter().filter(|(bit, _)| bits & bit != 0).map(|(_, property)| property);
        if lent().any(|property| self.is_open(property)) {
            return self.conflicts.push(Property::SetId);
        }
        let source = self.targets[side.other()].clone();
        for property in lent().filter(|property| source.get(property).is_some()) {
            self.deferred.retain(|(owed, other)| (*owed, other) != (side, property));
            if !Value::same(self.targets[side].get(property), source.get(property)) {
                self.give(side, property, source.get(property));
            }
        }
        self.give(side, &Property::SetId, value);
    }

    fn is_open(&self, property: &Property) -> bool {
        self.conflicts.contains(property) || self.held.iter().any(|(_, held)| held == property)
    }

    /// Settles a conflict by the policy, if that can.
    fn settle(&mut self, rows: &Rows, property: &Property, settling: &Settling<'_>) -> Verdict {
        let winner = match settling.policy {
            Policy::Skip => return Verdict::Conflict,
            Policy::Prefer(side) => Some(side),
            // Rights have no time, and the age of the content is no reason to grant any.
            Policy::Newer => settling.newer.filter(|_| property.class() == super::Classes::USER),
            Policy::KeepBoth => None,
        };
        if let Some(winner) = winner {
            return if settling.direction.changes(winner.other()) {
                Verdict::From(winner)
            } else {
                Verdict::Conflict
            };
        }
        let values = rows.now.0.each_ref().map(|now| now.get(property));
        let Some(both) = keep_both(property, values, &self.targets, settling) else {
            return Verdict::Conflict;
        };
        let is_allowed = |side: Side| {
            let has = |(property, value): &(Property, Option<Value>)| {
                Value::same(rows.now[side].get(property), value.as_ref())
            };
            settling.direction.changes(side) || has(&both[0])
        };
        if !Side::BOTH.into_iter().all(is_allowed) {
            return Verdict::Conflict;
        }
        for side in Side::BOTH {
            for (property, value) in &both {
                match settling.direction.changes(side) {
                    true => self.give(side, property, value.as_ref()),
                    false if rows.now[side].get(property).is_none() && value.is_some() => {
                        self.held.push((side.other(), property.clone()));
                    }
                    false => {}
                }
            }
        }
        Verdict::Stays
    }
}

/// What both sides get so that no value is lost and nobody gains a right; `property` itself first.
/// One entry cannot have two owners, or two labels.
fn keep_both(
    property: &Property,
    values: [Option<&Value>; 2],
    taken: &Sides<Properties>,
    settling: &Settling<'_>,
) -> Option<Vec<(Property, Option<Value>)>> {
    let bits = |value| if let Some(&Value::Bits(bits)) = value { bits } else { 0 };
    let [one, other] = values.map(|value| if let Some(Value::Acl(acl)) = value { Some(acl) } else { None });
    let value = match (property, values) {
        (Property::SetId, [one, other]) => {
            Some(bits(one) & bits(other)).filter(|bits| *bits != 0).map(Value::Bits)
        }
        (Property::Acl | Property::DefaultAcl, _) => Some(Value::Acl(Acl::narrowest(one, other))),
        _ if property.class() != super::Classes::USER => return None,
        (
            Property::Attribute(name),
            [Some(local @ Value::Bytes(own)), Some(remote @ Value::Bytes(others))],
        ) => {
            let local_wins = match settling.direction {
                Direction::Toward(receiver) => receiver == Side::Remote,
                _ => settling.newer.map_or(own > others, |newer| newer == Side::Local),
            };
            let (winner, loser) = if local_wins { (local, remote) } else { (remote, local) };
            let mark = format!(".conflict-{}", settling.date);
            let mut names = (1..)
                .map(|attempt| Property::Attribute(crate::text::numbered(name, &mark, attempt, b"").into()));
            let aside = names.find(|name| taken.0.iter().all(|row| row.get(name).is_none()));
            let aside = aside.filter(|name| settling.selection.covers(name))?;
            return Some(vec![(property.clone(), Some(winner.clone())), (aside, Some(loser.clone()))]);
        }
        (_, [one, other]) => one.or(other).cloned(),
    };
    Some(vec![(property.clone(), value)])
}
