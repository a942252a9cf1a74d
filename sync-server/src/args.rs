//! The command line of `sync-server`.

use crate::finding_flags::Finding;
use crate::service::Share;
use clap::{CommandFactory, FromArgMatches, Parser, ValueHint};
use replica::{Options, Replica, Store};
use settings::{Config, HistoryArgs, parse_duration, parse_size};
use state::Problem;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

const USAGE: &str = "sync-server [OPTIONS] DIR PORT
       sync-server [OPTIONS] --config FILE PORT
       sync-server --invite NAME|--revoke NAME|--clients DIR";

const EXAMPLES: &str = "Examples:
  sync-server ~/notes 4210              serve a folder
  sync-server --invite laptop ~/notes   print a token for another machine
  sync-server --clients ~/notes         see who has access";

/// Serve a folder to sync-client
#[derive(Parser, Clone)]
#[command(name = "sync-server", version, override_usage = USAGE, before_help = EXAMPLES, args_override_self = true)]
#[command(max_term_width = 80)]
pub(crate) struct Args {
    /// The folder, and the port; port 0 picks a free one and prints it
    #[arg(value_name = "DIR PORT", value_hint = ValueHint::DirPath, hide_short_help = true)]
    pub words: Vec<OsString>,
    /// Listen only on this address; repeatable
    #[arg(long, value_name = "ADDRESS")]
    pub bind: Vec<String>,
    /// Let anyone in, unpaired and unencrypted
    #[arg(long)]
    pub insecure: bool,
    /// Limit the size of the folder and its history
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    quota: Option<u64>,
    /// Serve the [share.NAME] folders of this file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, hide_short_help = true)]
    pub config: Option<PathBuf>,
    /// Log, and list clients, as one JSON object a line
    #[arg(long, hide_short_help = true)]
    pub json: bool,
    /// Serve one client on standard input and output, as over ssh
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, hide_short_help = true, conflicts_with = "words")]
    pub stdio: Option<PathBuf>,

    /// Print a single-use token that pairs a client
    #[arg(long, value_name = "NAME", help_heading = "Clients", group = "action")]
    pub invite: Option<String>,
    /// With --invite: the client may not change the folder
    #[arg(long, help_heading = "Clients", requires = "invite")]
    pub read_only: bool,
    /// With --invite: how long the token lasts, like 30min, 2h or 7d
    #[arg(long, value_name = "TIME", help_heading = "Clients", value_parser = parse_duration, default_value = "24h", hide_short_help = true)]
    pub expires: Duration,
    /// List the paired clients, with last visit and bytes moved
    #[arg(long, help_heading = "Clients", group = "action")]
    pub clients: bool,
    /// Take a client's access away at once
    #[arg(long, value_name = "NAME", help_heading = "Clients", group = "action")]
    pub revoke: Option<String>,
    /// Use the folder of [share.NAME] in the configuration file, in place of DIR
    #[arg(long, value_name = "NAME", help_heading = "Clients", hide_short_help = true)]
    share: Option<String>,

    #[command(flatten)]
    pub finding: Finding,
    #[command(flatten)]
    history: HistoryArgs,
    #[command(flatten)]
    pub rights: crate::rights::Rights,
    #[arg(skip)]
    pub given: Vec<OsString>,
}

/// The definition from which help, the man page and completions are made.
pub fn command() -> clap::Command {
    Args::command()
}

/// Whether a flag describes one folder, and not the whole server.
pub fn fits_a_share(flag: &clap::Arg) -> bool {
    flag.get_id() == "quota" || matches!(flag.get_help_heading(), Some("History" | "Rights"))
}

impl Args {
    pub(crate) fn read(words: Vec<OsString>) -> Result<Self, clap::Error> {
        let given = settings::flags_over(&command(), words);
        let matches = command().arg_required_else_help(true).try_get_matches_from(&given)?;
        Ok(Self { given, ..Self::from_arg_matches(&matches)? })
    }

    pub(crate) fn options(&self) -> Options {
        Options { retention: self.history.retention(), quota: self.quota, sibling: None }
    }

    fn share_of(&self, name: &str, replica: Rc<Replica>) -> Result<Share, Problem> {
        Ok(Share { terms: self.history.terms(), ..Share::new(name, replica)? }
            .withholding(self.rights.withheld()))
    }

    /// The folders that are meant, and the port unless clients are being managed.
    pub(crate) fn shares(&self, home: &Store) -> Result<(Vec<Share>, Option<u16>), Problem> {
        let (mut words, mut port) = (&self.words[..], None);
        if self.invite.is_none() && self.revoke.is_none() && !self.clients {
            let number = words.split_off_last().and_then(|word| word.to_str()?.parse().ok());
            port = Some(number.ok_or_else(|| {
                Problem::failed(
                    "the last argument must be a port from 0 to 65535, as in `sync-server ~/notes 4210`",
                )
            })?);
        }
        let shares = match words {
            [root] if self.config.is_none() && self.share.is_none() => {
                let replica = Replica::new(home, Path::new(root), self.options())?;
                vec![self.share_of(
                    &replica.path().file_name().unwrap_or_default().to_string_lossy(),
                    replica.clone(),
                )?]
            }
            [] => self.configured_shares(home)?,
            [_, last] if port.is_none() && last.to_str().is_some_and(|word| word.parse::<u16>().is_ok()) => {
                return Err(Problem::failed(
                    "--invite, --revoke and --clients take a folder but no port. They start no server, and work whether or not one is running",
                ));
            }
            _ => {
                return Err(Problem::failed(
                    "give just one folder, and neither --config nor --share beside it. To serve several, list each as [share.NAME] in the configuration file",
                ));
            }
        };
        Ok((shares, port))
    }

    fn configured_shares(&self, home: &Store) -> Result<Vec<Share>, Problem> {
        let config = Config::load(self.config.as_deref())?;

        if config.defaults.text("quota")?.is_some() {
            return Err(Problem::failed(format_args!(
                "{}: [defaults] is for sync-client; put `quota` in each [share.NAME]",
                config.defaults.place
            )));
        }
        let mut shares = Vec::<Share>::new();
        for section in config
            .shares
            .iter()
            .filter(|section| self.share.as_ref().is_none_or(|name| *name == section.name))
        {
            let words =
                [&self.given[..1], &section.flags(&command(), &["path"], fits_a_share)?, &self.given[1..]]
                    .concat();
            let own = Self::read(words).map_err(Problem::failed)?;
            let replica = Replica::new(home, &section.path(section.required("path")?), own.options())?;
            if let Some(twin) = shares.iter().find(|share| share.replica.path() == replica.path()) {
                return Err(Problem::failed(format_args!(
                    "{}: `{}` has the same path as `{}`",
                    section.place, section.name, twin.name
                )));
            }
            shares.push(own.share_of(&section.name, replica)?);
        }
        if shares.is_empty() {
            let name = self.share.as_deref().unwrap_or("NAME");
            return Err(Problem::failed(format_args!(
                "which folder? Name one, as in `sync-server DIR PORT`, or add [share.{name}] with a line `path = \"DIR\"` to {}",
                config.path.display()
            )));
        }
        Ok(shares)
    }
}
