//! A watch's end of its control socket. It sets no timer while nothing happens.

use super::board::Board;
use super::place::Post;
use super::wire::{Order, Report, Wire};
use crate::event::watch::{Activity, Verdict};
use std::convert::Infallible;
use std::io;
use std::time::Duration;

/// Any more callers wait in the kernel's queue.
const MAX_CALLERS: usize = 256;
/// How long a caller has to give its order.
const ORDER_TIME: Duration = Duration::from_secs(60);
/// Changes of state are told at most this often.
const TICK: Duration = Duration::from_millis(200);
/// What holds a watch may just have been mended, so `--wait` gives it this long to look again.
const SECOND_LOOK: Duration = Duration::from_secs(1);
/// How long a pause waits for a `--before` or `--after`. If that takes longer, the answer says so.
const COMMAND_TIME: Duration = Duration::from_secs(2);

pub(crate) async fn serve(post: &Post, board: &Board<'_>) -> Infallible {
    let (mut callers, mut rest_until) = (turn::Tasks::default(), Duration::ZERO);
    loop {
        let accepted = turn::wait(|| {
            if board.is_pause_over() {
                return Some(None);
            }
            callers.advance();
            let has_room = callers.count() < MAX_CALLERS && turn::reached(rest_until);
            has_room.then(|| post.listener.accept())?.map(Some)
        });
        match accepted.await {
            None => board.resume(),
            Some(Ok(socket)) => callers.add(async { _ = attend(Wire::new(socket), board).await }),
            // There may be no descriptor left just now.
            Some(Err(_)) => rest_until = turn::now() + Duration::from_secs(1),
        }
    }
}

async fn attend<'a>(mut wire: Wire, board: &'a Board<'a>) -> io::Result<()> {
    wire.send(&board.report().to_json()).await?;
    let line = turn::unless(turn::sleep(ORDER_TIME), wire.receive()).await.flatten().unwrap_or_default();
    let Some(order) = Order::from_json(&line) else { return Ok(()) };
    let process = line["pid"].as_u64().unwrap_or_default();
    turn::unless(wire.end(), obey(order, process, &wire, board)).await.unwrap_or(Ok(()))
}

/// It is dropped when the caller hangs up.
async fn obey<'a>(order: Order, process: u64, wire: &Wire, board: &'a Board<'a>) -> io::Result<()> {
    let conclude =
        async |verdict| wire.send(&Report { is_final: true, verdict, ..board.report() }.to_json()).await;
    match order {
        Order::Lend { has_commands } => {
            let claim = board.claim(process, has_commands);
            tell_until(wire, board, || claim.take()).await?;
            conclude(None).await?;
            std::future::pending().await
        }
        Order::Pause(span) => {
            board.pause(span);
            tell_until(wire, board, || !board.has_pair() || !board.is_paused()).await?;
            turn::unless(turn::sleep(COMMAND_TIME), turn::until(|| !board.has_command())).await;
            conclude(None).await
        }
        Order::Resume => {
            board.resume();
            conclude(None).await
        }
        Order::Wait => conclude(look(wire, board).await?).await,
        Order::Follow => tell_until(wire, board, || false).await,
    }
}

/// `None` if the watch is paused or held.
async fn look(wire: &Wire, board: &Board<'_>) -> io::Result<Option<Verdict>> {
    let is_held = || board.report().state.activity == Activity::Held;
    let (ticket, mut limit) = (board.want_look(), is_held().then(|| turn::now() + SECOND_LOOK));
    let is_over = || {
        let is_still_held = limit.take_if(|limit| turn::reached(*limit)).is_some() && is_held();
        is_still_held || board.is_paused() || board.answer(ticket).is_some()
    };
    tell_until(wire, board, is_over).await?;
    Ok(board.answer(ticket).flatten())
}

/// Tells each new state. No line is left half sent.
async fn tell_until(wire: &Wire, board: &Board<'_>, mut is_over: impl FnMut() -> bool) -> io::Result<()> {
    let (mut told, mut revision) = (None, None);
    loop {
        let news = async {
            turn::until(|| revision != Some(board.revision()) || board.is_working()).await;
            turn::sleep(TICK).await;
        };
        if turn::unless(news, turn::until(&mut is_over)).await.is_some() {
            return Ok(());
        }
        let report = board.report();
        revision = Some(board.revision());
        if told.replace(report.state.clone()).as_ref() != Some(&report.state) {
            wire.send(&report.to_json()).await?;
        }
    }
}
