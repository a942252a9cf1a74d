//! The flags that look at watches or steer them, resolved.

use super::args::Args;
use super::resolve;
use crate::context::Context;
use crate::control::wire::Order;
use crate::event::Event;
use crate::event::ui::Ui;
use crate::tasks::standing;
use crate::tasks::steer::{Steering, steer};
use settings::parse_duration;
use state::Problem;
use state::text::printable;
use std::path::Path;

pub(super) fn is_asked(args: &Args) -> bool {
    args.status || args.watching.pause.is_some() || args.watching.resume || args.watching.wait
}

/// Gives the exit status.
pub(super) async fn run(context: &Context, mut args: Args, ui: &Ui) -> Result<u8, Problem> {
    let order = order(&mut args)?;
    let (selection, profiles) = (resolve::selection(&args)?, resolve::profiles(&args)?);
    let Some(order) = order else {
        ui.report(Event::Status(&standing::of(context, &selection, &profiles).await?));
        return Ok(0);
    };
    if args.roots.is_empty() && args.profile.is_none() && args.network.peer.is_none() && !args.all {
        return Err(Problem::failed("say which watch you mean: give its roots, `--profile NAME` or --all"));
    }
    if args.dry_run || args.watch {
        return Err(Problem::failed(
            "--pause, --resume and --wait talk to a watch that is running, so they go with neither --dry-run nor --watch",
        ));
    }
    let is_strict = args.has_typed("--timeout=");
    steer(context, &selection, &profiles, Steering { order, timeout: args.network.timeout, is_strict }, ui)
        .await
}

/// `--pause` may have taken the first root, or the name of a profile, for its DURATION.
fn order(args: &mut Args) -> Result<Option<Order>, Problem> {
    let Some(word) = args.watching.pause.clone() else {
        return Ok(args
            .watching
            .resume
            .then_some(Order::Resume)
            .or(args.watching.wait.then_some(Order::Wait)));
    };
    if word.is_empty() {
        return Ok(Some(Order::Pause(None)));
    }
    let (text, is_folder) = (word.to_string_lossy(), Path::new(&word).is_dir());
    let is_named = args.all || args.profile.is_some();
    let is_alone = !is_named && args.roots.is_empty();
    match parse_duration(&text) {
        Ok(span) if is_named || !is_folder || args.roots.len() > 1 => {
            return Ok(Some(Order::Pause(Some(span))));
        }
        Err(fix)
            if is_named
                || (!is_folder && !is_alone && text.starts_with(|first: char| first.is_ascii_digit())) =>
        {
            return Err(Problem::failed(format_args!(
                "bad value `{}` for --pause: {fix}",
                printable(text.as_bytes())
            )));
        }
        _ => args.roots.insert(0, word),
    }
    Ok(Some(Order::Pause(None)))
}
