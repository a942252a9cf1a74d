//! Merging the properties of one entry, each by itself and three ways.
//!
//! Each side has a base of its own: what it showed when the two were last in sync. A side that
//! maps a name to another number, or cannot store a value, then has not changed anything.

use super::{Acl, Classes, Granted, Properties, Property, Selection, Value, Values};
use crate::{Direction, Policy, Side, Sides};
use std::collections::BTreeSet;

/// All that is known of one entry on both sides.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rows {
    /// What each side has.
    pub now: Sides<Properties>,
    /// What each had when they were last in sync. A value of a class that the row does not know is one
    /// that a copy has inherited from its folder.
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

pub(super) enum Verdict {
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

    /// Whether `side` lacks `property` by nobody's choice.
    pub fn goes_without(&self, side: Side, property: &Property) -> bool {
        !self.now[side].knows(property)
            || (self.owes(side, property) && self.now[side].get(property).is_none())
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
        let can_tell = |side: Side| self.now[side].knows(property);
        if let Some(copy) = which(&|side| is_inherited(property, &self.base[side], &self.now[side])) {
            if can_tell(copy.other()) {
                return Verdict::From(copy.other());
            } else if *property != Property::Group {
                return Verdict::Stays;
            }
        }
        // What is edited where it could not have a privilege is not for us to give one.
        if let Some(author) = settling.receiver.map(Side::other)
            && property.is_tied_to_content()
            && self.goes_without(author, property)
        {
            return Verdict::From(author);
        }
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
            let is_only_holder = values[side].is_some() && self.goes_without(side.other(), property);
            return Verdict::From(if is_only_holder { side } else { side.other() });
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
        if let Some(receiver) = which(&|side| !can_tell(side)).or(mirror) {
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
            // What is inherited stays so until the other side can say what the original has.
            let undecided = old.values().keys().filter(|property| {
                **property != Property::Group
                    && !merged.targets[side.other()].knows(property)
                    && is_inherited(property, old, now)
            });
            let undecided = undecided.fold(Classes::NONE, |all, property| all | property.class());
            let stays = |property: &Property| {
                !selection.covers(property)
                    || merged.is_open(property)
                    || undecided.contains(property.class())
            };
            let kept = old.values().iter().filter(|(property, _)| stays(property));
            let values = now.values().iter().filter(|(property, _)| !stays(property)).chain(kept);
            next.base[side] = Properties::new(
                (now.known() - undecided) | (old.known() - selection.classes),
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

/// Whether a copy still has the value of `property` that its folder gave it.
fn is_inherited(property: &Property, base: &Properties, now: &Properties) -> bool {
    property.is_hereditary()
        && !base.knows(property)
        && match (base.get(property), now.get(property)) {
            (None, _) => false,
            (Some(Value::Acl(old)), Some(Value::Acl(now))) if *property == Property::Acl => {
                now.names_same(old)
            }
            (old, now) => Value::same(old, now),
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
    Properties::new(Classes::NONE, values)
}

impl Merged {
    /// For an entry that `receiver` gets anew, with all that the other side knows of it.
    pub fn copy(rows: &Rows, receiver: Side) -> Self {
        let source = &rows.now[receiver.other()];
        Self { targets: Sides([source.clone(), source.clone()]), ..Self::default() }
    }

    pub(super) fn give(&mut self, side: Side, property: &Property, value: Option<&Value>) {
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
}
