//! `--web`, and the helper that it starts for each request of the page. A helper reads one line of
//! JSON, and its answer is what `front/page.rs` prints.

mod follow;
mod own;
mod request;

use super::args::Args;
use crate::context::Context;
use crate::front::page::tell;
use link::Socket;
use serde_json::{Value, json};
use settings::{COULD_NOT_RUN, complain, say};
use state::Problem;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The first argument with which `sync-client` starts itself as a helper.
pub(super) const SERVE_PAGE: &str = "--serve-page";
/// The port of `--web` alone, if it is free.
const PORT: u16 = 4290;
const MAX_REQUEST: usize = 8 << 20;

/// Serves the page until the process is told to stop.
pub(super) async fn serve(context: &Context, args: &Args, port: Option<u16>) -> Result<u8, Problem> {
    if !args.roots.is_empty() || args.profile.is_some() || args.watch || args.dry_run {
        return Err(Problem::failed(
            "--web shows all your pairs, and takes no roots, profile, --watch or --dry-run. Start a watch beside it, as a command of its own",
        ));
    }
    super::resolve::profiles(args)?;
    let bind = |port| web::Server::bind(&context.reactor, port);
    let server = port.map_or_else(|| bind(PORT).or_else(|_| bind(0)), bind)?;
    let config = args.config.as_ref().map(std::path::absolute).transpose()?;
    match args.output.json {
        true => say(json!({"op": "web", "address": server.address()})),
        false => say(server.address()),
    }
    if !args.output.quiet {
        complain("sync-client", "open that address in a browser, and keep it to yourself. Ctrl-C stops");
    }
    let helper = || {
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("sync-client")
            .arg(SERVE_PAGE)
            .args(config.iter().flat_map(|file| ["--config".as_ref(), file.as_os_str()]));
        command
    };
    server.serve(&helper).await;
    Ok(0)
}

/// The helper. `words` may name the configuration file.
pub(super) fn answer(words: &[OsString]) -> u8 {
    // Without a terminal, ssh fails where it would ask for a password that nobody sees. And Ctrl-C on
    // the server leaves a run to finish.
    let _ = rustix::process::setsid();
    let result = Context::new().and_then(|context| context.reactor.run(help(&context, words))?);
    result.unwrap_or_else(|problem| {
        tell("error", json!(problem.text));
        COULD_NOT_RUN
    })
}

async fn help(context: &Context, words: &[OsString]) -> Result<u8, Problem> {
    let server = Socket::new(&context.reactor, std::io::stdin().as_fd().try_clone_to_owned()?)?;
    let request: Value = serde_json::from_slice(&server.receive_line(&mut Vec::new(), MAX_REQUEST).await?)
        .map_err(|_| Problem::failed("the request is not JSON"))?;
    let args = read_args(["--status".into()].into_iter().chain(words.to_vec()))?;
    let hang_up = async { _ = server.receive(&mut [0]).await };
    if request["do"] == "follow" {
        let end = turn::race(hang_up, turn::until(turn::stopping));
        return turn::unless(end, follow::follow(context, &args)).await.transpose().map(|_| 0);
    }
    request::answer(context, &args, &request, hang_up).await
}

fn read_args(words: impl Iterator<Item = OsString>) -> Result<Args, Problem> {
    Args::read(["sync-client".into()].into_iter().chain(words).collect())
        .map_err(|error| Problem::failed(settings::gist(&error)))
}
