//! What a copy gets from the folder that it is made in, and not from its original. A later run that
//! carries it must not take that for somebody's choice, and open the original in the same way.

use super::{Carrier, acl};
use crate::disk::{Accounts, Type};
use crate::root::Place;
use state::RelPath;
use state::properties::{Classes, Properties, Selection};

/// Remembers what the last folder hands down, since the next entry is usually made there too.
#[derive(Default)]
pub(crate) struct Inheritance {
    last: Option<(RelPath, Classes)>,
    carrier: Option<Carrier>,
}

impl Inheritance {
    /// What the new entry `name` has from `place`, apart from the classes that were `wished`.
    pub(crate) fn of(
        &mut self,
        place: &Place,
        name: &[u8],
        kind: Type,
        wished: Classes,
    ) -> Option<Properties> {
        self.last.take_if(|(path, _)| *path != place.path);
        let classes = self.last.get_or_insert_with(|| (place.path.clone(), handed_down(place))).1 - wished;
        if classes.is_empty() {
            return None;
        }
        let carrier = self.carrier.get_or_insert_with(|| {
            let mut selection = Selection::default();
            (selection.classes, selection.numeric_ids) = (Classes::ALL - Classes::ATTRIBUTES, true);
            Carrier::new(selection, Classes::NONE, Accounts::default())
        });
        let mut values = carrier.read_at(place, name, kind).ok()?.values().clone();
        values.retain(|property, _| property.is_hereditary() && classes.contains(property.class()));
        (!values.is_empty()).then(|| Properties::new(Classes::NONE, values))
    }
}

fn handed_down(place: &Place) -> Classes {
    let mut classes = Classes::NONE;
    if !place.volume.abilities.modes {
        return classes;
    }
    if matches!(place.handle.attribute(b"", acl::DEFAULT), Ok(Some(_))) {
        classes = classes | Classes::ACLS;
    }
    if place.handle.stat().is_ok_and(|stat| stat.mode & super::give::SET_GROUP != 0) {
        classes = classes | Classes::OWNERS | Classes::SET_ID;
    }
    classes
}
