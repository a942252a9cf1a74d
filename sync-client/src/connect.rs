//! Reaching the remote root: a child of our own, a TCP server, or a remote shell.

use crate::job::Task;
use crate::target::Target;
use crate::{Context, Job, Pair, Ui, pairing};
use link::{Channel, Link};
use replica::{Options, Replica};
use state::text::{printable, shell_quoted};
use state::{Cause, Problem};
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::rc::Rc;
use std::time::Duration;

/// The first argument with which `sync-client` starts itself as the server of a local folder.
pub(crate) const SERVE_PARENT: &str = "--serve-parent";
/// How long a server has to answer the first message.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A remote shell may be asking for a password.
const LOGIN_TIME: Duration = Duration::from_secs(120);
/// How long a run that was told to stop may take to record its progress.
const STOP_TIME: Duration = Duration::from_secs(3);

/// Connects, hands the pair to `work`, and disconnects.
pub(crate) async fn with_pair<T>(
    context: &Context,
    job: &Job,
    ui: &Ui,
    work: impl AsyncFnOnce(&mut Pair<'_>) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let other = match &job.target {
        Target::Folder(path) => Some(Replica::new(&context.home, path, Options::default())?),
        _ => None,
    };
    let sibling = other.as_ref().map(|other| other.path().to_owned());
    let replica = Replica::new(
        &context.home,
        &job.local,
        Options { retention: job.retention, quota: None, sibling: sibling.clone() },
    )?;
    if let Some(sibling) = sibling.as_ref().filter(|_| !matches!(job.task, Task::List(_))) {
        check_local_pair(replica.path(), sibling)?;
    }
    let is_new =
        |root: &&Rc<Replica>| !root.is_known() && !root.path().exists() && matches!(job.task, Task::Sync);
    let new_root = other.iter().chain([&replica]).find(is_new).map(|root| root.name());
    drop(other);
    let (mut link, mut child, patience) = match &job.target {
        Target::Folder(_) => {
            let mut command = Command::new("/proc/self/exe");
            // In a group of its own it does not hear Ctrl-C, and can record what the parent finishes.
            command.arg0("sync-client").arg(SERVE_PARENT).args(&sibling).arg(replica.path()).process_group(0);
            spawn(context, command).map(|(link, child)| (link, Some(child), LOGIN_TIME))?
        }
        Target::Shell { host, path } => spawn(context, remote_shell(job, host, path))
            .map(|(link, child)| (link, Some(child), LOGIN_TIME))?,
        Target::Server { host, port } => {
            let link =
                turn::unless(turn::until(turn::stopping), pairing::connect(context, job, host, *port)).await;
            (link.ok_or_else(Problem::stopped)??, None, HANDSHAKE_TIME.min(job.timeout))
        }
    };
    let (channel, mut greeted) = (Channel::default(), false);
    let logic = async {
        let late = turn::race(turn::sleep(patience), turn::until(turn::stopping));
        let silent = || {
            Problem::new(Cause::Lost, format_args!("it has not answered for {} seconds", patience.as_secs()))
        };
        turn::unless(late, crate::remote::greet(&channel))
            .await
            .ok_or_else(|| if turn::stopping() { Problem::stopped() } else { silent() })??;
        greeted = true;
        channel.limit_silence(Some(job.timeout).filter(|_| sibling.is_none()));
        let mut pair = Pair::connect(&channel, &context.home, &replica, job, ui).await?;
        pair.wake = Some(context.reactor.waker()).filter(|_| job.watch && job.poll.is_none());
        if let Some(name) = new_root {
            ui.remark(&format!("{name} does not exist yet; a first sync creates it"));
        }
        work(&mut pair).await
    };
    let overdue = async {
        turn::until(turn::stopping).await;
        turn::sleep(STOP_TIME).await;
    };
    let result = link.drive(&channel, job.rate, turn::unless(overdue, logic)).await;
    drop(link);
    let exit = match &mut child {
        Some(child) => reap(child).await,
        None => None,
    };
    result.unwrap_or_else(|| Err(Problem::stopped())).map_err(|problem| match (&job.target, problem.cause) {
        (_, Cause::Lost) if turn::stopping() => Problem::stopped(),
        (Target::Shell { host, .. }, Cause::Lost | Cause::Failed) if !greeted => {
            shell_problem(job, host, exit, problem)
        }
        (target, cause) if cause == Cause::Lost || (!greeted && cause == Cause::Failed) => {
            problem.during(target)
        }
        _ => problem,
    })
}

/// What can be refused before either root is created.
fn check_local_pair(local: &Path, remote: &Path) -> Result<(), Problem> {
    if local.starts_with(remote) || remote.starts_with(local) {
        return Err(crate::survey::nested());
    }
    let name = |path: &Path| printable(path.as_os_str().as_bytes());
    if !local.exists() && !remote.exists() {
        return Err(Problem::refused(format_args!(
            "neither {} nor {} exists. Nothing was changed",
            name(local),
            name(remote)
        )));
    }
    Ok(())
}

fn spawn(context: &Context, mut command: Command) -> Result<(Link, Child), Problem> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).spawn();
    let child = child.map_err(|error| Problem::from(error).during("cannot start the other side"))?;
    Ok((Link::new(&context.reactor, ours.into(), None)?, child))
}

/// The user's `--rsh` and `--server-command` are shell text. The host and the path are only data.
fn remote_shell(job: &Job, host: &OsStr, path: &OsStr) -> Command {
    let path = match path.as_bytes() {
        b"~" => &b""[..],
        path => path.strip_prefix(b"~/").unwrap_or(path),
    };
    let path = if path.starts_with(b"/") { path.to_vec() } else { [b"./", path].concat() };
    let remote = [job.server_command.as_bytes(), b" --stdio ", &shell_quoted(&path)].concat();
    let script = [b"exec ", job.rsh.as_bytes(), b" \"$@\""].concat();
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(OsStr::from_bytes(&script)).arg("sh").arg(host).arg(OsStr::from_bytes(&remote));
    command
}

fn shell_problem(job: &Job, host: &OsStr, exit: Option<i32>, problem: Problem) -> Problem {
    let [host, rsh, server] = [host, &job.rsh, &job.server_command].map(|word| printable(word.as_bytes()));
    Problem::new(
        Cause::Lost,
        match (problem.cause, exit) {
            (Cause::Failed, _) => format!(
                "{host}: {problem}. A login script there, such as ~/.bashrc, is probably printing; keep it quiet when there is no terminal"
            ),
            (_, Some(126 | 127)) => format!(
                "{server} was not found on {host}, or {rsh} was not found here. Install tlvsync there, or give its path with --server-command"
            ),
            (_, Some(255)) => format!("{rsh} could not log in to {host}"),
            _ => format!("{host}: {problem}"),
        },
    )
}

/// Waits for a child whose connection is closed, and gives its exit status.
async fn reap(child: &mut Child) -> Option<i32> {
    let deadline = turn::now() + Duration::from_secs(2);
    while turn::now() < deadline {
        if let Some(status) = child.try_wait().ok()? {
            return status.code();
        }
        turn::sleep(Duration::from_millis(1)).await;
    }
    let _ = child.kill();
    child.wait().ok()?.code()
}
