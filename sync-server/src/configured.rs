//! Laying the command line over `[server]` or `[relay]` of the configuration file.

use crate::args::{Args, command};
use crate::finding_flags::{fits_a_relay, fits_a_server};
use settings::{Config, Section};
use state::Problem;

/// `args`, with what the file adds to them.
pub(crate) fn configured(args: &Args) -> Result<Args, Problem> {
    if args.finding.relay_rate.is_some() && args.finding.relay.is_none() {
        return Err(Problem::failed("--relay-rate is for a relay, so it needs --relay PORT"));
    }
    // A slip in those tables must not stand between the owner and a revocation.
    if args.revoke.is_some() || args.clients {
        return Ok(args.clone());
    }
    let needs_file = args.config.is_some() || args.finding.relay.is_some();
    let services = match Config::load_services(args.config.as_deref()) {
        // If the folders are to come from the file, their reader reports it.
        Err(problem) if !needs_file => {
            if args.words.len() == 2 {
                settings::complain(
                    "sync-server",
                    problem.during("warning: the configuration file is not used"),
                );
            }
            return Ok(args.clone());
        }
        services => services?,
    };
    let Some(typed_port) = args.finding.relay else {
        let mut all = over(args, &services.server, &[], fits_a_server)?;
        if let Some(file) =
            all.finding.relay_token_file.as_mut().filter(|_| args.finding.relay_token_file.is_none())
        {
            *file = services.server.path(&file.to_string_lossy());
        }
        return Ok(all);
    };
    let bad_port =
        |_| Problem::failed("`port` must be a number from 0 to 65535").during(&services.relay.place);
    let port = services.relay.text("port")?.map(str::parse).transpose().map_err(bad_port)?;
    let mut all = over(args, &services.relay, &["port"], fits_a_relay)?;
    all.finding.relay = Some(typed_port.or(port));
    Ok(all)
}

fn over(args: &Args, section: &Section, own: &[&str], fits: fn(&clap::Arg) -> bool) -> Result<Args, Problem> {
    let mut inherited = section.flags(&command(), own, fits)?;
    inherited.retain(|word| args.bind.is_empty() || !word.as_encoded_bytes().starts_with(b"--bind="));
    if inherited.is_empty() {
        return Ok(args.clone());
    }
    Args::read([&args.given[..1], &inherited, &args.given[1..]].concat())
        .map_err(|error| Problem::failed(settings::gist(&error)))
}
