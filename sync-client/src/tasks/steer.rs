//! `--pause`, `--resume` and `--wait`.

use super::standing;
use super::status::{Profile, Selection};
use crate::context::Context;
use crate::control::call::Call;
use crate::control::place::Card;
use crate::control::wire::{Order, Report};
use crate::event::Event;
use crate::event::hooks::{self, AFTER, BEFORE};
use crate::event::ui::Ui;
use crate::event::watch::{Activity, Steered, Verdict};
use state::Problem;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

/// A script may have started the watch a moment ago.
const START_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Steering {
    pub order: Order,
    /// How long a watch may be silent or offline.
    pub timeout: Duration,
    /// Whether that also limits the wait for one that is at work.
    pub is_strict: bool,
}

/// Gives the order to the watch of each selected pair. Gives the exit status: of several, the worst.
pub(crate) async fn steer(
    context: &Context,
    selection: &Selection,
    profiles: &[Profile],
    steering: Steering,
    ui: &Ui,
) -> Result<u8, Problem> {
    let deadline = turn::now() + START_TIME;
    let (cards, unwatched) = loop {
        match find(context, selection, profiles).await {
            Err(_) if turn::now() < deadline && !turn::stopping() => turn::sleep(START_TIME / 10).await,
            found => break found?,
        }
    };
    for name in unwatched.iter().filter(|_| steering.order == Order::Wait) {
        ui.alert(&format!("warning: no watch is running for {name}, so that is not waited for"));
    }
    let (worst, mut all) = (Cell::new(0), turn::Tasks::default());
    for card in &cards {
        all.add(async {
            let result = steer_one(context, card, steering, ui).await;
            let [local, remote] = &card.roots;
            let name = card.profile.clone().unwrap_or_else(|| format!("{local} <-> {remote}"));
            let named = |problem: Problem| if cards.len() > 1 { problem.during(name) } else { problem };
            worst.set(worst.get().max(result.unwrap_or_else(|problem| ui.fail(&named(problem)))));
        });
    }
    all.finish().await;
    Ok(worst.get())
}

/// The watches, and the names of the selected profiles that have none.
async fn find(
    context: &Context,
    selection: &Selection,
    profiles: &[Profile],
) -> Result<(Vec<Card>, Vec<String>), Problem> {
    let (pairs, watches) = standing::select(context, selection, profiles).await?;
    let cards = pairs.iter().filter_map(|pair| standing::watch_of(pair, &watches));
    let cards: BTreeMap<_, _> = cards.map(|watch| (&watch.card.name, &watch.card)).collect();
    let unwatched = pairs.iter().filter(|pair| standing::watch_of(pair, &watches).is_none());
    let unwatched = unwatched.flat_map(|pair| pair.profiles.clone()).collect();
    match selection {
        _ if !cards.is_empty() => Ok((cards.into_values().cloned().collect(), unwatched)),
        Selection::All => Err(Problem::refused("no watch is running")),
        _ => Err(Problem::refused(
            "no watch is running for this pair. Start one with --watch, or sync once without it",
        )),
    }
}

/// Gives the exit status.
pub(crate) async fn steer_one(
    context: &Context,
    card: &Card,
    steering: Steering,
    ui: &Ui,
) -> Result<u8, Problem> {
    if steering.order == Order::Wait && hooks::is_inside(&[BEFORE, AFTER], &card.name) {
        return Err(Problem::refused(
            "a --before or --after command cannot --wait for its own pair, whose run is waiting for the command",
        ));
    }
    let Report { state, verdict, .. } = exchange(context, card, steering).await?;
    if steering.order == Order::Wait && verdict.is_none() {
        return Err(Problem::refused(match state.reason.filter(|_| state.activity == Activity::Held) {
            Some(reason) => format!("the watch is held: {reason}"),
            None => "the watch is paused, so changes are not being synced. --resume lets it go on".into(),
        }));
    }
    let status = verdict.as_ref().map_or(0, Verdict::status);
    ui.report(Event::Steered(&Steered {
        roots: card.roots.clone(),
        profile: card.profile.clone(),
        state,
        verdict,
    }));
    Ok(status)
}

async fn exchange(context: &Context, card: &Card, steering: Steering) -> Result<Report, Problem> {
    let Steering { order, timeout, .. } = steering;
    // Commands of two pairs may be waiting for each other.
    let is_strict = steering.is_strict || hooks::is_nested();
    let ended = || Problem::refused("the watch has ended");
    let mut deadline = turn::now() + timeout;
    let mut call = Call::to(context, card, timeout).await?.ok_or_else(ended)?;
    call.order(order).await;
    while !call.report.is_final {
        let is_limited = is_strict || call.report.state.activity == Activity::Offline;
        let late = turn::until(|| is_limited && turn::reached(deadline));
        match turn::unless(late, call.next()).await.transpose()? {
            Some(true) if !is_limited => deadline = turn::now() + timeout,
            Some(true) => {}
            Some(false) => return Err(ended()),
            None => {
                let (state, seconds) = (&call.report.state, timeout.as_secs_f64());
                let why = state.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
                return Err(Problem::refused(format_args!(
                    "timed out after {seconds} seconds, with the watch still {}{why}",
                    state.activity.name()
                )));
            }
        }
    }
    Ok(call.report)
}
