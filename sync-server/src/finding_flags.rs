//! The flags with which a server is found, and those of a relay.

use clap::ValueHint;
use link::tls::KeyId;
use protocol::RelayAddress;
use relay::RelayToken;
use settings::parse_size;
use state::Problem;
use state::text::printable;
use std::io::Read;
use std::path::PathBuf;

const TOKEN_VARIABLE: &str = "TLVSYNC_RELAY_TOKEN";
const NOT_OF_A_RELAY: [&str; 7] = ["words", "stdio", "announce", "via", "insecure", "quota", "share"];

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Being found")]
pub(crate) struct Finding {
    /// Let paired clients find this server on the local network, with mDNS
    #[arg(long, hide_short_help = true)]
    pub announce: bool,
    /// Let paired clients find this server through your relay. It takes the relay's token from $TLVSYNC_RELAY_TOKEN
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port, hide_short_help = true)]
    pub via: Option<(String, u16)>,
    /// With --via: take the relay's token from this file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, hide_short_help = true)]
    pub relay_token_file: Option<PathBuf>,
    /// Be a relay on this port: serve no folder, but bring clients and servers together. Without PORT, use the port of [relay] in the configuration file
    #[arg(long, value_name = "PORT", num_args = 0..=1, group = "action", conflicts_with_all = NOT_OF_A_RELAY, hide_short_help = true)]
    pub relay: Option<Option<u16>>,
    /// Print the token with which a server registers at this machine's relay
    #[arg(long, group = "action", conflicts_with_all = NOT_OF_A_RELAY, hide_short_help = true)]
    pub relay_token: bool,
    /// With --relay: forward at most this much a second in each direction for one server
    #[arg(long, value_name = "SIZE", value_parser = rate, hide_short_help = true)]
    pub relay_rate: Option<u64>,
}

/// Whether a flag can stand under `[server]`.
pub fn fits_a_server(flag: &clap::Arg) -> bool {
    matches!(flag.get_long(), Some("bind" | "json" | "announce" | "via" | "relay-token-file"))
}

/// Whether a flag can stand under `[relay]`.
pub fn fits_a_relay(flag: &clap::Arg) -> bool {
    matches!(flag.get_long(), Some("bind" | "json" | "relay-rate"))
}

fn host_and_port(text: &str) -> Result<(String, u16), &'static str> {
    let parse = || {
        let (host, port) = text.rsplit_once(':')?;
        let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let address = RelayAddress::new(
            bracketed.or(Some(host).filter(|host| !host.contains(':')))?,
            port.parse().ok()?,
            KeyId([0; 32]),
        )?;
        Some((address.host, address.port))
    };
    parse().ok_or("write the relay as HOST:PORT, like relay.example.org:4211 or [2001:db8::1]:4211")
}

fn rate(text: &str) -> Result<u64, &'static str> {
    Some(parse_size(text)?)
        .filter(|&rate| rate >= 1024)
        .ok_or("write a rate of at least 1K, like 500K or 20M")
}

impl Finding {
    /// The relay of `--via`, and its token. No error repeats the token.
    pub(crate) fn relay(&self) -> Result<Option<(RelayAddress, RelayToken)>, Problem> {
        let Some((host, port)) = &self.via else { return Ok(None) };
        let (source, text) = match &self.relay_token_file {
            Some(path) => {
                let mut bytes = Vec::new();
                let read = std::fs::File::open(path).and_then(|file| file.take(4096).read_to_end(&mut bytes));
                let name = printable(path.as_os_str().as_encoded_bytes());
                // A token that was given in place of its file is not for a log either.
                let name = if name.contains("tlvsyncrelay") {
                    "the file of --relay-token-file".into()
                } else {
                    name
                };
                read.map_err(|error| Problem::from(error).during(format_args!("cannot read {name}")))?;
                (name, String::from_utf8_lossy(&bytes).into_owned())
            }
            None => {
                let value = std::env::var_os(TOKEN_VARIABLE).filter(|value| !value.is_empty()).ok_or_else(|| {
                    Problem::failed(format_args!(
                        "--via needs the relay's token. Run `sync-server --relay-token` on the relay, and put what it prints \
                         in ${TOKEN_VARIABLE}, or in a file for --relay-token-file"
                    ))
                })?;
                (format!("${TOKEN_VARIABLE}"), value.to_string_lossy().into_owned())
            }
        };
        let token: RelayToken = text.parse().map_err(|why| Problem::failed(why).during(source))?;
        Ok(RelayAddress::new(host, *port, token.key()).map(|address| (address, token)))
    }
}
