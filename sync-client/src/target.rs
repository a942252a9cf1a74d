//! Where the remote root is.

use state::Problem;
use state::text::printable;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Folder(PathBuf),
    Server {
        host: String,
        port: u16,
    },
    Shell {
        host: OsString,
        path: OsString,
    },
    /// `s3://BUCKET/PREFIX`, which can only hold a vault.
    Bucket(String),
    /// A paired server that is looked for, under the name that the user gave it.
    Peer(String),
}

impl Default for Target {
    fn default() -> Self {
        Self::Folder(PathBuf::new())
    }
}

pub(crate) fn port(word: &OsStr) -> Option<u16> {
    word.to_str()?.parse().ok().filter(|&port| port != 0)
}

/// For `ssh://address`. Unison starts its path in the home folder and git at `/`, so we do not guess.
fn not_a_url(address: &str) -> Problem {
    let (login, path) = address.split_once('/').unwrap_or((address, ""));
    let (host, option) = match login.rsplit_once(':').filter(|(_, number)| port(number.as_ref()).is_some()) {
        Some((host, number)) => (host, format!(", and add `--rsh 'ssh -p {number}'`")),
        None => (login, String::new()),
    };
    let forms = match path.starts_with(['/', '~']) || path.is_empty() {
        true => format!("{host}:{path}"),
        false => format!("{host}:{path} (in the home folder there) or {host}:/{path}"),
    };
    Problem::failed(format_args!(
        "a folder over ssh is written HOST:PATH, not as a URL. Write {forms}{option}"
    ))
}

impl Target {
    pub(crate) fn server(host: &OsStr, number: &OsStr) -> Result<Self, Problem> {
        let bad_port = || {
            Problem::failed(format_args!(
                "{} is not a port from 1 to 65535. Three arguments mean `DIR HOST PORT`; put a folder name with spaces in quotes",
                printable(number.as_bytes())
            ))
        };
        Ok(Self::Server { host: host.to_string_lossy().into(), port: port(number).ok_or_else(bad_port)? })
    }

    pub(crate) fn peer(name: &str) -> Result<Self, Problem> {
        let is_plain =
            printable(name.as_bytes()) == name && !name.contains(['/', ':', ',']) && name.trim() == name;
        if !is_plain || !(1..=64).contains(&name.len()) {
            return Err(Problem::failed(
                "--peer takes your own name for a server, like desk: 1 to 64 bytes of plain text without `/`, `:` or `,`",
            ));
        }
        Ok(Self::Peer(name.into()))
    }

    /// A bucket, or `[USER@]HOST:PATH` if a colon comes before any slash. `./a:b` is a folder.
    pub(crate) fn shell(word: &OsStr) -> Result<Option<Self>, Problem> {
        let bytes = word.as_bytes();
        if bytes.starts_with(b"s3://") {
            return Ok(Some(Self::Bucket(
                word.to_str().ok_or_else(|| Problem::failed("the address of a bucket must be UTF-8"))?.into(),
            )));
        }
        if let Some(address) = bytes.strip_prefix(b"ssh://") {
            return Err(not_a_url(&printable(address)));
        }
        let find = |wanted: &[u8]| bytes.windows(wanted.len()).position(|window| window == wanted);
        // An IPv6 address stands in brackets.
        let bracketed =
            find(b"]:").filter(|_| find(b"[") < find(b":") && find(b"[").is_some()).map(|at| at + 1);
        let Some(colon) =
            bracketed.or(find(b":")).filter(|&colon| colon > 0 && !bytes[..colon].contains(&b'/'))
        else {
            return Ok(None);
        };
        let host: Vec<u8> = bytes[..colon]
            .iter()
            .copied()
            .filter(|byte| bracketed.is_none() || !b"[]".contains(byte))
            .collect();
        if host.split(|&byte| byte == b'@').any(|part| part.starts_with(b"-")) {
            return Err(Problem::failed(format_args!(
                "a host or user cannot start with a dash: {}",
                printable(&host)
            )));
        }
        Ok(Some(Self::Shell {
            host: OsStr::from_bytes(&host).into(),
            path: OsStr::from_bytes(&bytes[colon + 1..]).into(),
        }))
    }

    /// One word of a command line. A folder that exists is one, whatever its name holds.
    pub(crate) fn parse(word: &OsStr) -> Result<Self, Problem> {
        let shell = if Path::new(word).is_dir() { None } else { Self::shell(word)? };
        Ok(shell.unwrap_or_else(|| Self::Folder(word.into())))
    }

    /// The last part of its path, if it has one.
    pub(crate) fn folder_name(&self) -> Option<&OsStr> {
        match self {
            Self::Folder(path) => path.file_name(),
            Self::Shell { path, .. } => Path::new(path).file_name(),
            Self::Server { .. } | Self::Bucket(_) | Self::Peer(_) => None,
        }
    }

    /// Its name with nothing escaped, for a program and not a terminal.
    pub(crate) fn unescaped(&self) -> OsString {
        match self {
            Self::Folder(path) => path.into(),
            Self::Bucket(address) => address.into(),
            Self::Peer(name) => format!("peer {name}").into(),
            Self::Server { host, port } => format!("{host} port {port}").into(),
            Self::Shell { host, path } => [host.as_os_str(), path].join(OsStr::new(":")),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(self.unescaped().as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_any_slash_means_ssh() {
        let shell = |host: &str, path: &str| Ok(Target::Shell { host: host.into(), path: path.into() });
        let parse = |word: &str| Target::parse(word.as_ref());
        assert_eq!(parse("me@desk:a b/c:d"), shell("me@desk", "a b/c:d"));
        assert_eq!(parse("me@[::1]:x"), shell("me@::1", "x"));
        assert_eq!(parse("desk:[a]:b"), shell("desk", "[a]:b"));
        assert_eq!(parse("desk:"), shell("desk", ""));
        assert_eq!(parse("./a:b"), Ok(Target::Folder("./a:b".into())));
        assert!(parse("-oProxyCommand=x:y").is_err());
    }
}
