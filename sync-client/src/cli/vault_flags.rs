//! The flags of a vault, resolved.

use super::args::{self, Args};
use crate::job::{Passphrase, VaultOptions};
use crate::target::Target;
use settings::Section;
use state::Problem;
use std::ffi::{OsStr, OsString};
use std::io::{IsTerminal, stderr, stdin};
use std::path::Path;

/// Whoever gives a pair a passphrase expects encryption. One from `[defaults]` may be for other pairs.
pub(super) fn names_passphrase(words: &[OsString]) -> bool {
    words.iter().any(|word| word.as_encoded_bytes().starts_with(b"--passphrase-"))
}

/// `None` for a job without a vault.
pub(super) fn options(args: &Args, target: &Target) -> Result<Option<VaultOptions>, Problem> {
    let flags = &args.vault;
    if !flags.is_used {
        let needs_one = [
            (matches!(target, Target::Bucket(_)), "a bucket can only hold a vault"),
            (flags.change_passphrase, "--change-passphrase is for a vault"),
            (!flags.copy_to.is_empty(), "--copy-to is for a vault"),
            (names_passphrase(&args.given), "a passphrase is for a vault"),
        ];
        let slip = needs_one.into_iter().find(|(applies, _)| *applies);
        return slip.map_or(Ok(None), |(_, why)| {
            Err(Problem::failed(format_args!("{why}, so add --vault. Nothing was changed")))
        });
    }
    let passphrase = match (&flags.passphrase_file, &flags.passphrase_command) {
        (Some(file), _) => Passphrase::File(file.clone()),
        (_, Some(command)) => Passphrase::Command(command.clone()),
        _ => Passphrase::Unstated,
    };
    Ok(Some(VaultOptions {
        passphrase,
        may_prompt: stdin().is_terminal() && stderr().is_terminal() && !args.safety.batch,
        copies: flags.copy_to.iter().map(|word| copy(word)).collect::<Result<_, _>>()?,
    }))
}

/// The place of a copy, and its share. A server is `tlvsync://HOST:PORT[/SHARE]`, or `HOST PORT` in one word.
fn copy(word: &OsStr) -> Result<(Target, String), Problem> {
    let text = word.to_str().filter(|_| !Path::new(word).is_dir()).unwrap_or_default();
    if let Some(address) = text.strip_prefix("tlvsync://") {
        let (server, share) = address.split_once('/').unwrap_or((address, ""));
        if let Some(name) = server.strip_prefix('@') {
            return Ok((Target::peer(name)?, share.into()));
        }
        let parts = server
            .rsplit_once(':')
            .filter(|(host, port)| !host.is_empty() && crate::target::port(port.as_ref()).is_some());
        let (host, port) =
            parts.ok_or_else(|| Problem::failed("write a server for --copy-to as tlvsync://HOST:PORT"))?;
        return Ok((Target::server(host.trim_matches(['[', ']']).as_ref(), port.as_ref())?, share.into()));
    }
    match text
        .split_once(' ')
        .filter(|(host, port)| !host.contains('/') && crate::target::port(port.as_ref()).is_some())
    {
        Some((host, port)) => Ok((Target::server(host.as_ref(), port.as_ref())?, String::new())),
        None if word.is_empty() => {
            Err(Problem::failed("--copy-to has an empty word; is a shell variable not set?"))
        }
        None => Ok((Target::parse(word)?, String::new())),
    }
}

/// Expands `~` in the paths that came from the configuration file, and starts them from that file.
pub(super) fn anchor(flags: &mut args::Vault, typed: &args::Vault, section: &Section) {
    if let Some(file) = flags.passphrase_file.as_mut().filter(|_| typed.passphrase_file.is_none()) {
        *file = section.path(&file.to_string_lossy());
    }
    for word in flags.copy_to.iter_mut().filter(|word| !typed.copy_to.contains(word)) {
        if matches!(copy(word), Ok((Target::Folder(_), _))) {
            *word = section.path(&word.to_string_lossy()).into();
        }
    }
}
