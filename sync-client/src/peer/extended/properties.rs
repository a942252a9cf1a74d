//! Asking our own server for properties, and for the times of folders and links.

use super::{Extended, listing};
use crate::peer::Known;
use protocol::{Addition, Incoming, MAX_PATHS, Message, capability};
use state::properties::{Classes, Past, Selection, Table};
use state::{Cause, Digest, Problem, RelPath, Source, Time};

/// The most digests in one request.
const MAX_DIGESTS: usize = 16 * 1024;

fn unanswered() -> Problem {
    Problem::new(Cause::Lost, "the server has not answered for each path that it was asked about")
}

impl Extended<'_> {
    pub(super) fn carried_classes(&self) -> Classes {
        let all = [
            (capability::XATTRS, Classes::ATTRIBUTES),
            (capability::ACLS, Classes::ACLS),
            (capability::OWNERS, Classes::OWNERS | Classes::SET_ID),
        ];
        all.into_iter()
            .filter(|(name, _)| self.can(name))
            .fold(Classes::NONE, |all, (_, classes)| all | classes)
    }

    pub(super) async fn carry(&mut self, selection: &Selection) -> Result<(), Problem> {
        if self.selection == *selection {
            return Ok(());
        }
        self.selection = selection.clone();
        let sent = Addition::Carry { selection: selection.clone() }.send(self.channel).await;
        self.explain(sent).await
    }

    pub(super) async fn addition(&mut self) -> Result<Addition, Problem> {
        loop {
            match self.next().await? {
                Incoming::Addition(addition) => return Ok(addition),
                Incoming::Message(Message::Changed) => {}
                Incoming::Message(other) => return Err(other.unexpected()),
                _ => {}
            }
        }
    }

    pub(super) async fn tabulate(
        &mut self,
        selection: &Selection,
        [base, local]: [&mut Table; 2],
    ) -> Result<(Table, Digest), Problem> {
        self.carry(selection).await?;
        Addition::Tabulate.send(self.channel).await?;
        let Addition::Tabulated { root, terms } = self.addition().await? else { return Err(unanswered()) };
        let known = Known { base: &base.tree(), local: &local.tree(), with_hidden: false };
        let rows = listing::fetch(
            self.channel,
            root,
            known,
            self.can(capability::MERKLE),
            listing::Of::Properties,
            async { Ok(()) },
        )
        .await?;
        let (mut table, missing) = Table::from_tree(rows, &[base, local]);
        for digests in missing.chunks(MAX_DIGESTS) {
            Addition::Define { digests: digests.into() }.send(self.channel).await?;
            let pick = |answer| match answer {
                Incoming::Addition(Addition::Defined { properties })
                    if digests.binary_search(&properties.digest()).is_ok() =>
                {
                    Some(properties)
                }
                _ => None,
            };
            self.collect(pick).await?.iter().for_each(|properties| table.define(properties));
        }
        Ok((table, terms))
    }

    pub(super) async fn recall(&mut self, sources: &[Source]) -> Result<Vec<Past>, Problem> {
        let mut found = Vec::new();
        for sources in sources.chunks(MAX_PATHS) {
            Addition::Recall { sources: sources.into() }.send(self.channel).await?;
            let pick = |answer| {
                if let Incoming::Addition(Addition::Recalled { past }) = answer { Some(past) } else { None }
            };
            found.extend(self.collect(pick).await?);
        }
        if found.len() == sources.len() { Ok(found) } else { Err(unanswered()) }
    }

    pub(super) async fn ask_times(&mut self, sources: &[Source]) -> Result<Vec<Option<Time>>, Problem> {
        if !self.can(capability::TIMES) {
            return Ok(Vec::new());
        }
        let channel = self.channel;
        let ask = async {
            for sources in sources.chunks(MAX_PATHS) {
                Addition::Times { sources: sources.into() }.send(channel).await?;
            }
            Ok(())
        };
        let hear = async {
            let mut all = Vec::new();
            for sources in sources.chunks(MAX_PATHS) {
                match self.addition().await? {
                    Addition::Timed { times } if times.len() == sources.len() => all.extend(times),
                    _ => return Err(unanswered()),
                }
            }
            Ok(all)
        };
        Ok(turn::both(hear, ask).await?.0)
    }

    pub(super) async fn send_times(&mut self, times: &[(RelPath, Time)]) -> Result<(), Problem> {
        for times in times.chunks(MAX_PATHS).filter(|_| self.can(capability::TIMES)) {
            Addition::SetTimes { times: times.into() }.send(self.channel).await?;
        }
        Ok(())
    }
}
