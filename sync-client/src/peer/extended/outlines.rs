//! Asking our own server for the chunks of parts of its files.

use super::Extended;
use crate::peer::Outlined;
use protocol::{Addition, Message};
use replica::Cut;
use state::{Cause, Problem};

impl Extended<'_> {
    pub(super) async fn ask_outlines(&mut self, cuts: &[Cut], heard: Outlined<'_>) -> Result<(), Problem> {
        let channel = self.channel;
        let ask = async {
            for cut in cuts {
                Addition::Cut { cut: cut.clone() }.send(channel).await?;
            }
            Ok(())
        };
        let hear = async {
            for cut in cuts {
                match self.addition().await? {
                    Addition::Outlined { outline } => heard(cut, outline),
                    _ => return Err(Problem::new(Cause::Lost, "the server has not listed a file's chunks")),
                }
            }
            Ok(())
        };
        let cancel = async {
            turn::until(turn::stopping).await;
            Message::Cancel.send(channel).await?;
            std::future::pending().await
        };
        turn::race(async { turn::both(hear, ask).await.map(drop) }, cancel).await
    }
}
