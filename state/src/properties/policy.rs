//! Settling a property that both sides have changed, each in its own way.

use super::merge::Verdict;
use super::{Acl, Classes, Merged, Properties, Property, Rows, Settling, Value};
use crate::{Direction, Policy, Side, Sides};

impl Merged {
    /// Settles a conflict by the policy, if that can.
    pub(super) fn settle(&mut self, rows: &Rows, property: &Property, settling: &Settling<'_>) -> Verdict {
        let winner = match settling.policy {
            Policy::Skip => return Verdict::Conflict,
            Policy::Prefer(side) => Some(side),
            // Rights have no time, and the age of the content is no reason to grant any.
            Policy::Newer => settling.newer.filter(|_| property.class() == Classes::USER),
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
        _ if property.class() != Classes::USER => return None,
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
