//! What this release keeps in the extras of an item: sections, each a tag and bytes.

use super::codec::{Codec, Decoded};
use super::node::Item;
use state::Time;
use state::properties::Properties;
use std::collections::BTreeMap;
use tlv::Fields;

/// When a folder or a link was last modified.
const TIME: u64 = 1;
const PROPERTIES: u64 = 2;

type Sections = BTreeMap<u64, Box<[u8]>>;

impl Item {
    fn sections(&self) -> Decoded<Sections> {
        let input = &mut Fields(&self.extras);
        let mut section = || (!input.0.is_empty()).then(|| Ok((Codec::take(input)?, Codec::take(input)?)));
        std::iter::from_fn(&mut section).collect()
    }

    fn section(&self, tag: u64) -> Option<Box<[u8]>> {
        self.sections().ok()?.remove(&tag)
    }

    fn set_section(&mut self, tag: u64, bytes: Box<[u8]>) {
        let (mut sections, mut out) = (self.sections().unwrap_or_default(), Vec::new());
        sections.insert(tag, bytes);
        for (tag, bytes) in sections {
            tag.put(&mut out);
            bytes.put(&mut out);
        }
        self.extras = out.into();
    }

    pub(crate) fn time(&self) -> Option<Time> {
        Time::from_bytes(&self.section(TIME)?).ok()
    }

    /// A file has its time in its body.
    pub(crate) fn set_time(&mut self, time: Time) {
        if self.file().is_none() && self.sections().is_ok() {
            self.set_section(TIME, time.to_bytes().into());
        }
    }

    /// They know nothing unless a device that carries some has stored them.
    pub(crate) fn properties(&self) -> Properties {
        self.section(PROPERTIES).and_then(|bytes| Properties::decode(&bytes)).unwrap_or_default()
    }

    pub(crate) fn set_properties(&mut self, properties: &Properties) {
        if !properties.known().is_empty() {
            self.set_section(PROPERTIES, properties.encode().into());
        }
    }

    /// Drops what vouched for the content of `old`, unless that is the same.
    pub(crate) fn drop_privileges(&mut self, old: &Self) {
        if self.file().zip(old.file()).is_some_and(|(new, old)| new.fingerprint != old.fingerprint) {
            let had = self.properties();
            let tied: Vec<_> = had.values().keys().filter(|property| property.is_tied_to_content()).collect();
            if !tied.is_empty() {
                self.set_properties(&had.with(tied.into_iter().map(|property| (property, None))));
            }
        }
    }

    /// A new version keeps the properties of the `old` one, which its device may not carry.
    pub(crate) fn inherit(&mut self, old: &Self) {
        let is_like = std::mem::discriminant(&self.body) == std::mem::discriminant(&old.body);
        if let Some(bytes) = old.section(PROPERTIES).filter(|_| is_like) {
            self.set_section(PROPERTIES, bytes);
        }
    }
}
