//! The bytes of the three messages.

use super::{Reader, Writer};
use crate::lineage::chain::Chains;
use crate::lineage::excerpt::{Excerpt, MAX_RETURNS, Query};
use crate::lineage::former::{Former, MAX_FORMER};
use crate::lineage::knowledge::{Apart, Knowledge, MAX_PLACES};
use crate::lineage::learn::Lesson;
use crate::lineage::record::Record;
use crate::{Digest, RelPath};

impl Writer {
    /// What a query, an excerpt and a lesson all start with.
    fn message(chains: &Chains, knowledge: &Knowledge) -> Self {
        let mut writer = Self::default();
        writer.chains(&chains.0);
        writer.knowledge(&Knowledge::default(), knowledge);
        writer
    }
}

impl Reader<'_> {
    fn apart(&mut self) -> Option<Apart> {
        self.list(MAX_PLACES, Self::trail).map(Apart)
    }

    fn root(&mut self) -> Option<Record> {
        Some(Record::root(0, self.records(&[], 0)?))
    }

    fn former(&mut self) -> Option<Former> {
        let length: usize = self.number()?;
        Some(Former {
            path: RelPath::parse(self.rest.split_off(..length)?).ok().filter(|path| !path.is_root())?,
            fingerprint: Digest(self.array()?),
            size: self.number()?,
            mode: self.option(Self::number)?.filter(|mode: &u16| *mode <= 0o1777),
        })
    }

    fn option<T>(&mut self, take: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? { take(self).map(Some) } else { Some(None) }
    }

    fn flag(&mut self) -> Option<bool> {
        self.number::<u64>().map(|flag| flag != 0)
    }
}

impl Query {
    /// For the wire.
    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::message(&self.chains, &self.knowledge);
        writer.list(self.noted, Writer::head);
        writer.number(self.starts_over);
        writer.list(self.earliest, Writer::number);
        writer.out
    }

    /// `None` if `bytes` are none.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let (chains, knowledge) = (reader.chains()?, reader.knowledge(Knowledge::default())?);
        Some(Self {
            chains,
            knowledge,
            noted: reader.option(Reader::head)?,
            starts_over: reader.flag()?,
            earliest: reader.option(Reader::number)?,
        })
    }
}

impl Excerpt {
    /// For the wire.
    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::message(&self.chains, &self.knowledge);
        writer.records(&[], self.root.children());
        writer.list(&self.unseen.0, Writer::trail);
        writer.list(self.noted, Writer::number);
        writer.number(self.has_lost);
        writer.list(&self.former, |writer, Former { path, size, fingerprint, mode }| {
            writer.number(path.bytes().len() as u64);
            writer.out.extend(path.bytes().iter().chain(&fingerprint.0));
            writer.number(*size);
            writer.list(*mode, Writer::number);
        });
        writer.list(&self.returns, Writer::trail);
        writer.out
    }

    /// `None` if `bytes` are none.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let (chains, knowledge) = (reader.chains()?, reader.knowledge(Knowledge::default())?);
        let (root, unseen) = (reader.root()?, reader.apart()?);
        Some(Self {
            chains,
            knowledge,
            root,
            unseen,
            noted: reader.option(Reader::number)?,
            has_lost: reader.flag()?,
            former: reader.list(MAX_FORMER, Reader::former)?,
            returns: reader.list(MAX_RETURNS, Reader::trail)?,
        })
    }
}

impl Lesson {
    /// For the wire.
    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::message(&self.chains, &self.knowledge);
        writer.records(&[], self.root.children());
        writer.list(&self.apart.0, Writer::trail);
        writer.dot(self.fresh);
        writer.out
    }

    /// `None` if `bytes` are none.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let (chains, knowledge) = (reader.chains()?, reader.knowledge(Knowledge::default())?);
        Some(Self { chains, knowledge, root: reader.root()?, apart: reader.apart()?, fresh: reader.dot()? })
    }
}
