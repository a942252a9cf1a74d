//! Which profile a command line names.

use super::args::Args;
use settings::Config;
use state::Problem;
use std::ffi::OsString;
use std::path::Path;

/// The profile of `--profile NAME`, or of a bare name where that cannot be one of two roots.
pub(super) fn chosen<'a>(args: &Args, config: &'a Config) -> Result<Option<&'a str>, Problem> {
    let find = |name: &str| config.profiles.iter().map(|section| &*section.name).find(|known| *known == name);
    if (args.all || args.profile.is_some()) && !args.roots.is_empty() {
        return Err(Problem::failed(
            "a profile has its own folders, so give no others with --profile or --all",
        ));
    }
    if args.profile.is_some() && args.network.peer.is_some() {
        return Err(Problem::failed(
            "a profile names its own server, so put `peer = \"NAME\"` in it, and leave --peer out",
        ));
    }
    if let Some(name) = &args.profile {
        let found = find(name).or_else(|| find(&from_systemd(name)?));
        return found.map(Some).ok_or_else(|| unknown(name, config));
    }
    // `--list` and `--get` need only one root, and `--history` may have taken the first of two.
    let only_looks = args.network.list.is_some() || args.network.get.is_some();
    let is_folder = |word: &OsString| Path::new(word).is_dir();
    let word = match (&args.roots[..], args.history.as_ref().filter(|path| !path.is_empty())) {
        _ if args.all || only_looks || args.network.peer.is_some() => return Ok(None),
        ([word], None) | ([], Some(word)) => word,
        ([word], Some(path))
            if !is_folder(path) && (!is_folder(word) || word.to_str().and_then(find).is_some()) =>
        {
            word
        }
        _ => return Ok(None),
    };
    // An unset variable in place of the second folder leaves just such a word.
    let is_drastic = args.travel.mirror || args.safety.allow_mass_delete || args.conflict.is_some();
    match word.to_str().map(|name| (name, find(name))) {
        Some((name, Some(_))) if is_drastic && is_folder(word) => Err(Problem::failed(format_args!(
            "{name} is both a folder and a profile. Give the second folder, or write --profile {name}"
        ))),
        Some((name, None)) if !args.status && !name.contains(['/', ':']) && !is_folder(word) => {
            Err(unknown(name, config).during("give two roots, or the name of a profile"))
        }
        found => Ok(found.and_then(|(_, profile)| profile)),
    }
}

pub(super) fn unknown(name: &str, config: &Config) -> Problem {
    let names: Vec<_> = config.profiles.iter().map(|section| &*section.name).collect();
    let others = if names.is_empty() { String::new() } else { format!("; it has {}", names.join(", ")) };
    Problem::failed(format_args!("{} has no [profile.{name}]{others}", config.path.display()))
}

/// In the name of a unit, systemd writes a space or a byte of `é` as `\xNN`.
fn from_systemd(name: &str) -> Option<String> {
    let mut parts = name.split("\\x");
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.extend(state::text::unhex::<1>(digits)?.into_iter().chain(rest.bytes()));
    }
    String::from_utf8(bytes).ok()
}
