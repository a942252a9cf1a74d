//! What a sync remembers of its command line, so that the page can act on the pair.

use super::args::{Args, OnConflict};
use super::lasting::word;
use crate::job::{Job, Recipe};
use crate::target::Target;
use std::ffi::OsString;
use std::path::Path;

/// What describes the pair only if a watch has it. One run may have been a mirror to put a side right,
/// which is no reason to overwrite its next changes.
const OF_A_WATCH: [&str; 3] = ["--mirror", "--history-days", "--history-size"];

/// How to sync the pair of `job` again. `args` are those that hold for it, `typed` those of the command
/// line, and `config` is the file that was read.
pub(super) fn of(job: &Job, args: &Args, typed: &Args, config: &Path) -> Option<Recipe> {
    let mut flags = args.lasting.clone();
    let is_of_a_watch = |flag: &OsString| {
        flag != "--mirror=false"
            && OF_A_WATCH.iter().any(|name| flag.as_encoded_bytes().starts_with(name.as_bytes()))
    };
    flags.retain(|flag| job.watch || !is_of_a_watch(flag));

    let mut rest: Vec<_> = config.is_file().then(|| word("config", config.as_ref())).into_iter().collect();
    // The typed policy is forgotten, but that must not bring back a profile's which it has replaced.
    if typed.conflict.is_some_and(|policy| job.watch || matches!(policy, OnConflict::Ask | OnConflict::Skip))
    {
        rest.push("--conflict=skip".into());
    }
    match &job.profile {
        Some(name) => rest.push(word("profile", name.as_ref())),
        None => {
            let folders = if matches!(job.target, Target::Folder(_)) { 2 } else { 1 };
            rest.extend(args.network.peer.iter().map(|name| word("peer", name.as_ref())));
            rest.push("--".into());
            for (index, root) in args.roots.iter().enumerate() {
                rest.push(if index < folders {
                    std::path::absolute(root).ok()?.into()
                } else {
                    root.clone()
                });
            }
        }
    }
    Some(Recipe { folder: std::env::current_dir().unwrap_or_default(), flags, rest })
}
