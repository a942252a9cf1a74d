//! The flags for how the other side is reached and opened.

use clap::ValueHint;
use protocol::Invitation;
use settings::{parse_duration, parse_size};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Servers")]
pub(crate) struct Network {
    /// Pair with a server, using the token from sync-server --invite. Needed only once
    #[arg(long, value_name = "TOKEN")]
    pub pair: Option<Invitation>,
    /// Sync DIR with the server of this name, wherever it is: on the local network, through a punched hole, or through its relay. With --pair, give it that name. With --forget and no DIR, drop the name
    #[arg(long, value_name = "NAME", conflicts_with = "all")]
    pub peer: Option<String>,
    /// List the paired servers and how each is reached, and other servers nearby
    #[arg(long, group = "task", conflicts_with_all = ["roots", "pair", "peer", "profile", "all"])]
    pub peers: bool,
    /// Use this folder of a server that offers several
    #[arg(long, value_name = "NAME")]
    pub share: Option<String>,
    /// Show the server's name, key and folders. With PATH, list the files there and their fingerprints
    #[arg(long, value_name = "PATH", num_args = 0..=1, default_missing_value = "", group = "task")]
    pub list: Option<OsString>,
    /// Fetch one file or folder into the local folder, without syncing
    #[arg(long, value_name = "PATH|FINGERPRINT", group = "task")]
    pub get: Option<OsString>,
    /// Connect to a server on another machine without pairing or encryption
    #[arg(long)]
    pub insecure: bool,
    /// The command that logs in for HOST:PATH, like 'ssh -p 2222'
    #[arg(long, value_name = "COMMAND", default_value = "ssh", value_hint = ValueHint::CommandString)]
    pub rsh: OsString,
    /// Where sync-server is on the other machine, for HOST:PATH
    #[arg(long, value_name = "COMMAND", default_value = "sync-server")]
    pub server_command: OsString,
    /// Do not compress what is sent
    #[arg(long)]
    pub no_compress: bool,
    /// Transfer at most this much a second in each direction. A bare number means KiB, as in rsync
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    pub bwlimit: Option<u64>,
    /// Give up on a server that is silent this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration, default_value = "30")]
    pub timeout: Duration,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Vaults")]
pub(crate) struct Vault {
    /// The remote side is a vault: it holds only ciphertext, and keeps every version. It can be a folder, HOST PORT, --peer NAME, HOST:PATH or s3://BUCKET/PREFIX
    #[arg(long = "vault", id = "vault")]
    pub is_used: bool,
    /// Take the vault's passphrase, or its recovery key, from this file, and not from $TLVSYNC_PASSPHRASE or a prompt. A device needs it only once
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, overrides_with = "passphrase_command")]
    pub passphrase_file: Option<PathBuf>,
    /// The same, from what this prints when it is run in sh
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub passphrase_command: Option<OsString>,
    /// Give the vault a new passphrase, from $TLVSYNC_NEW_PASSPHRASE or a prompt
    #[arg(long, group = "task")]
    pub change_passphrase: bool,
    /// Keep a full copy of the vault here too: a folder, HOST:PATH, s3://BUCKET/PREFIX, tlvsync://HOST:PORT[/SHARE] or tlvsync://@PEER[/SHARE]; repeatable
    #[arg(long, value_name = "PLACE", value_hint = ValueHint::DirPath)]
    pub copy_to: Vec<OsString>,
}

fn rate(text: &str) -> Result<u64, &'static str> {
    // With its unit added, `1.000` would pass for one.
    if text.rsplit_once('.').is_some_and(|(_, part)| part == "000") {
        parse_size(text)?;
    }
    parse_size(&format!("{text}{}", if text.ends_with(char::is_alphabetic) { "" } else { "K" }))
}
