//! Roots that work as they are written, but were probably meant otherwise.

use super::root_name::{is_inside, is_same};
use super::status::{self, PairStatus};
use crate::job::{Job, Task};
use crate::target::{self, Target};
use replica::Store;
use state::text::printable;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// For each slip, what is about to happen and what to write instead.
/// Only a pair that `is_new` can be misspelled.
pub(super) fn find(home: &Store, job: &Job, is_new: bool) -> Vec<String> {
    let partner = matches!(job.task, Task::Sync).then(|| beside_usual_partner(home, job)).flatten();
    if !is_new {
        return partner.into_iter().collect();
    }
    let spelling = match &job.target {
        Target::Folder(path) => missing_colon(path).or_else(|| missing_host(path)),
        Target::Shell { host, path } => not_for_ssh(&printable(host.as_bytes()), &printable(path.as_bytes())),
        Target::Server { host, .. } => user_for_a_server(host),
        Target::Bucket(_) | Target::Peer(_) => None,
    };
    [missing_colon(&job.local), spelling, partner, history_of_nothing(job)].into_iter().flatten().collect()
}

/// `me@desk`, `me@desk/notes` or `desk.local`.
fn missing_colon(path: &Path) -> Option<String> {
    let word = path.to_str()?;
    let (host, rest) = word.split_once('/').unwrap_or((word, ""));
    let is_login = host.split_once('@').is_some_and(|(user, host)| !user.is_empty() && !host.is_empty());
    let is_machine =
        host.strip_suffix(".local").or(host.strip_suffix(".lan")).is_some_and(|name| !name.is_empty());
    let rest = if rest.is_empty() { "PATH" } else { rest };
    ((is_login || is_machine) && !Path::new(host).exists()).then(|| {
        format!("{word} has no colon, so it means a folder of that name on this machine. To sync over ssh, write {host}:{rest} after the local folder")
    })
}

/// `4210`.
fn missing_host(path: &Path) -> Option<String> {
    let port = target::port(path.as_os_str()).filter(|&port| port >= 1024 && !path.exists())?;
    Some(format!(
        "{port} means a folder of that name here. For a sync-server on port {port}, write `DIR HOST {port}`"
    ))
}

/// `desk:4210`, `desk:2222:notes`, `desk::module` or `rsync://desk/notes`.
fn not_for_ssh(host: &str, path: &str) -> Option<String> {
    let fix = match path.split([':', '/']).next().and_then(|word| target::port(word.as_ref())) {
        Some(port) => {
            let machine = host.rsplit('@').next().unwrap_or(host);
            format!(
                "For a sync-server on port {port}, write `{machine} {port}` with a space. For ssh on that port, use `--rsh 'ssh -p {port}'`"
            )
        }
        None if path.starts_with(':') || path.starts_with("//") => {
            "There are no URLs or modules: write HOST:PATH for ssh, or `HOST PORT` for a sync-server".into()
        }
        None => return None,
    };
    Some(format!("{host}:{path} means the folder {path} on the machine {host}, over ssh. {fix}"))
}

/// `me@desk 4210` or `desk:notes 2222`.
fn user_for_a_server(host: &str) -> Option<String> {
    (host.contains('@') || host.matches(':').count() == 1).then(|| {
        format!(
            "with a port after it, {host} is taken for the name of a machine that runs sync-server. For ssh on another port, use `--rsh 'ssh -p PORT'` and USER@HOST:PATH"
        )
    })
}

/// `--history report.txt notes`, where `notes` is both a profile and a folder.
fn history_of_nothing(job: &Job) -> Option<String> {
    (matches!(job.task, Task::History(_)) && job.profile.is_none() && !job.local.is_dir()).then(|| {
        format!(
            "{} is taken for the first root, and there is no such folder. To look for a file, write `--history NAME DIR1 DIR2` or `--history NAME --profile PROFILE`",
            printable(job.local.as_os_str().as_bytes())
        )
    })
}

/// `notes stick`, where `notes` has been synced with `stick/notes`.
fn beside_usual_partner(home: &Store, job: &Job) -> Option<String> {
    let (roots, known) = (status::roots(job), status::read(home).ok()?);
    let ([local, remote], own) = (&roots, known.iter().filter(|pair| pair.is_of(&roots)));
    let last = own.filter_map(|pair| pair.synced).max();
    let synced = known.iter().filter(|pair| pair.synced > last).map(PairStatus::roots);
    synced.flat_map(|[one, other]| [[one, other], [other, one]]).find_map(|[root, usual]| {
        let (_, given) =
            [(local, remote), (remote, local)].into_iter().find(|(own, _)| is_same(own, root))?;
        let relation = match (is_inside(usual, given), is_inside(given, usual)) {
            (true, _) => "a parent of that folder",
            (_, true) => "inside that folder",
            _ => return None,
        };
        Some(format!("{root} is usually synced with {usual}, but this run uses {given}, which is {relation}"))
    })
}
