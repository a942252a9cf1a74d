//! A root as text, the way `--status` stores it, and how two such texts relate.

use crate::target::Target;
use state::Digest;
use state::text::printable;
use std::path::{Path, PathBuf};

/// A folder's name, the same from any working directory, and whether or not its disk is there.
pub(super) fn of_folder(path: &Path) -> String {
    let path = std::path::absolute(path).unwrap_or(path.into());
    let resolved = path
        .ancestors()
        .find_map(|above| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?)));
    let tidy: PathBuf = resolved.unwrap_or(path).components().collect();
    printable(tidy.as_os_str().as_encoded_bytes())
}

pub(super) fn of_target(target: &Target, share: &str) -> String {
    match target {
        Target::Folder(path) => of_folder(path),
        _ if share.is_empty() => target.to_string(),
        _ => format!("{target}, share {share}"),
    }
}

/// The machine, where the path starts, and its folders. So `desk:~/a/` is the same as `desk:a`.
fn parts(name: &str) -> Vec<&str> {
    let (host, path) = name.split_once(':').filter(|_| !name.starts_with('/')).unwrap_or(("", name));
    let start = if path.starts_with('/') { "/" } else { "~" };
    let path = if path == "~" { "" } else { path.strip_prefix("~/").unwrap_or(path) };
    [host, start].into_iter().chain(path.split('/').filter(|part| !matches!(*part, "" | "."))).collect()
}

/// One spelling for all names that are the same.
pub(super) fn canonical(name: &str) -> String {
    match &parts(name)[..] {
        [host, start, path @ ..] if !host.is_empty() => {
            format!("{host}:{}{}", start.replace('~', ""), path.join("/"))
        }
        _ => name.into(),
    }
}

/// One name for a pair, in either order and any spelling that [`is_same`] knows.
pub(super) fn of_pair(roots: &[String; 2]) -> String {
    let [one, other] = roots.each_ref().map(|root| canonical(root));
    let both = format!("{}\n{}", (&one).min(&other), (&one).max(&other));
    Digest::of(both.as_bytes()).to_string()[..16].into()
}

pub(super) fn is_same(one: &str, other: &str) -> bool {
    parts(one) == parts(other)
}

/// Whether `inner` lies somewhere below `outer`.
pub(super) fn is_inside(inner: &str, outer: &str) -> bool {
    let (inner, outer) = (parts(inner), parts(outer));
    inner.len() > outer.len() && inner.starts_with(&outer)
}
