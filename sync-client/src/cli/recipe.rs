//! What a sync remembers of its command line, so that the page can act on the pair.

use super::args::Args;
use super::lasting::word;
use crate::job::{Job, Recipe};
use crate::target::Target;
use std::path::Path;

/// How to sync the pair of `job` again. `args` are those that hold for it, and `config` is the file that was read.
pub(super) fn of(job: &Job, args: &Args, config: &Path) -> Option<Recipe> {
    let mut flags = args.lasting.clone();
    // One run may have been a mirror to put a side right, which is no reason to overwrite its next changes.
    flags.retain(|flag| job.watch || flag != "--mirror");

    let mut rest: Vec<_> = config.is_file().then(|| word("config", config.as_ref())).into_iter().collect();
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
