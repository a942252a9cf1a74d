//! What the user is shown of a pair: its record, with what its watch is doing.

use super::status::{self, PairStatus, Profile, Selection, VAULT};
use crate::context::Context;
use crate::control::call::Call;
use crate::control::place::Card;
use crate::control::wire::Order;
use crate::event::Standing;
use crate::event::watch::WatchState;
use replica::Store;
use state::Problem;
use std::cell::RefCell;
use std::time::Duration;
use vault::{Health, Place};

/// How long `--status` waits for a watch.
const ANSWER_TIME: Duration = Duration::from_secs(3);

/// A watch that runs.
#[derive(Clone)]
pub(crate) struct Watched {
    pub card: Card,
    pub state: WatchState,
    /// The key of its pair's base, once it has had it.
    pub base: Option<String>,
}

impl Watched {
    fn new(card: &Card, call: Result<&Call, &Problem>) -> Self {
        let (state, base) = match call {
            Ok(Call { report, .. }) => (report.state.clone(), report.base.clone()),
            Err(problem) => (Call::silent(card, problem.clone()), None),
        };
        Self { card: card.clone(), state, base }
    }

    /// Tells `note` each state of one watch, until that ends.
    pub(crate) async fn follow(context: &Context, card: &Card, note: impl Fn(Self)) {
        let mut call = loop {
            match Call::to(context, card, ANSWER_TIME).await {
                Ok(Some(call)) => break call,
                Ok(None) => return,
                Err(problem) => note(Self::new(card, Err(&problem))),
            }
            turn::sleep(ANSWER_TIME).await;
        };
        note(Self::new(card, Ok(&call)));
        call.order(Order::Follow).await;
        loop {
            // One that was suspended and goes on has nothing new to say.
            match turn::unless(turn::sleep(ANSWER_TIME), call.next()).await {
                Some(Ok(false)) => return,
                Some(Err(problem)) => {
                    note(Self::new(card, Err(&problem)));
                    turn::pause().await;
                }
                Some(Ok(true)) | None => note(Self::new(card, Ok(&call))),
            }
        }
    }

    /// Asks all that are `wanted` at once.
    pub(crate) async fn all(context: &Context, wanted: impl Fn(&Card) -> bool) -> Vec<Self> {
        let (cards, found) = (Card::all(&context.home), RefCell::new(Vec::new()));
        let mut calls = turn::Tasks::default();
        for card in cards.iter().filter(|card| wanted(card)) {
            calls.add(async {
                let call = Call::to(context, card, ANSWER_TIME).await.transpose();
                found.borrow_mut().extend(call.map(|call| Self::new(card, call.as_ref())));
            });
        }
        calls.finish().await;
        found.take()
    }
}

/// The watch of these roots, or else one that has their base under other names.
pub(crate) fn watch_of<'a>(pair: &PairStatus, watches: &'a [Watched]) -> Option<&'a Watched> {
    let has_base = |watch: &&Watched| pair.keys().any(|key| watch.base.as_deref() == Some(key));
    watches.iter().find(|watch| pair.is_of(&watch.card.roots)).or_else(|| watches.iter().find(has_base))
}

pub(crate) fn standing(home: &Store, pair: &PairStatus, watches: &[Watched]) -> Standing {
    let stores = pair.notes.get(VAULT).and_then(|name| Health::of(&Place::new(home, name)).ok());
    Standing {
        notes: pair.notes.clone(),
        synced: pair.synced,
        stores: stores.unwrap_or_default(),
        watch: watch_of(pair, watches).map(|watch| watch.state.clone()),
    }
}

/// The answer to `--status`.
pub(crate) async fn of(
    context: &Context,
    selection: &Selection,
    profiles: &[Profile],
) -> Result<Vec<Standing>, Problem> {
    let (pairs, watches) = select(context, selection, profiles).await?;
    Ok(pairs.iter().map(|pair| standing(&context.home, pair, &watches)).collect())
}

/// The pairs of `selection`, and the watches that may be theirs.
pub(super) async fn select(
    context: &Context,
    selection: &Selection,
    profiles: &[Profile],
) -> Result<(Vec<PairStatus>, Vec<Watched>), Problem> {
    let watches = Watched::all(context, |card| selection.may_concern(card, profiles)).await;
    let pairs = selection.pick(status::read_with(
        &context.home,
        profiles,
        watches.iter().map(|watch| &watch.card),
    )?)?;
    Ok((pairs, watches))
}
