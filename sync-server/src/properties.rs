//! Answering the requests about owners, access lists, attributes, and the times of folders and links.

use link::Channel;
use protocol::{Addition, Listed, MAX_PATHS, Message};
use replica::View;
use state::properties::Table;
use state::{Entry, Problem};

/// The table that the client has last asked for, and is listing.
#[derive(Default)]
pub(crate) struct Tabled(Table);

impl Tabled {
    pub(crate) fn rows(&mut self) -> Entry {
        self.0.tree()
    }

    /// Does nothing about other requests.
    pub(crate) async fn answer(
        &mut self,
        request: Addition,
        view: &mut View,
        channel: &Channel,
    ) -> Result<(), Problem> {
        match request {
            Addition::Carry { selection } => view.carry(&selection),
            Addition::Tabulate => {
                let (table, terms) = view.properties().await?;
                self.0 = table;
                Addition::Tabulated { root: Listed::of(&self.rows()), terms }.send(channel).await?;
            }
            Addition::Define { digests } => {
                for properties in digests.iter().filter_map(|digest| self.0.meaning(digest)).cloned() {
                    Addition::Defined { properties }.send(channel).await?;
                }
                Message::Finished.send(channel).await?;
            }
            Addition::Wish { wish } => view.wish(Some(wish)),
            Addition::Recall { sources } | Addition::Times { sources } if sources.len() > MAX_PATHS => {
                return Err(protocol::malformed(tlv::Malformed("it asks about more than 256 paths")));
            }
            Addition::Recall { sources } => {
                for source in sources.chunks(1) {
                    for past in view.past_properties(source).await? {
                        Addition::Recalled { past }.send(channel).await?;
                    }
                }
                Message::Finished.send(channel).await?;
            }
            Addition::Times { sources } => {
                Addition::Timed { times: view.times(&sources).await }.send(channel).await?
            }

            Addition::SetTimes { times } => view.set_times(&times).await,
            _ => {}
        }
        Ok(())
    }
}
