//! Reaching the remote root: a child of our own, a TCP server, or a remote shell.

use crate::job::Task;
use crate::target::Target;
use crate::{Context, Job, Pair, Ui, pairing};
use link::{Channel, Link};
use replica::{Options, Replica};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};
use state::text::{printable, shell_quoted};
use state::{Cause, Problem};
use std::ffi::OsStr;
use std::fs::File;
use std::io::stderr;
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
    let login = matches!(job.target, Target::Shell { .. }).then(BeforeLogin::note);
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
    let (channel, mut greeted, mut timed_out) = (Channel::default(), false, false);
    let logic = async {
        let late = turn::race(turn::sleep(patience), turn::until(turn::stopping));
        let mut silent = || {
            timed_out = true;
            Problem::new(Cause::Lost, format_args!("it has not answered for {} seconds", patience.as_secs()))
        };
        turn::unless(late, crate::remote::greet(&channel))
            .await
            .ok_or_else(|| if turn::stopping() { Problem::stopped() } else { silent() })??;
        greeted = true;
        if let Some(login) = &login {
            login.restore_blocking();
        }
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
    let abandoned_login = login.filter(|_| !greeted && (turn::stopping() || timed_out));
    if let (Some(_), Some(child)) = (&abandoned_login, &child) {
        terminate_with_descendants(Pid::from_child(child));
    }
    drop(link);
    let exit = match &mut child {
        Some(child) => reap(child).await,
        None => None,
    };
    if let Some(login) = abandoned_login {
        login.restore_terminal();
    }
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

/// What ssh changes in the streams that it shares with us, as it was before.
struct BeforeLogin {
    terminal: Option<(File, Termios)>,
    stderr_blocks: bool,
}

impl BeforeLogin {
    fn note() -> Self {
        let terminal = File::open("/dev/tty").ok();
        Self {
            terminal: terminal.and_then(|file| tcgetattr(&file).ok().map(|modes| (file, modes))),
            stderr_blocks: fcntl_getfl(stderr()).is_ok_and(|flags| !flags.contains(OFlags::NONBLOCK)),
        }
    }

    /// Our own writes wait for a full pipe, but a hook's, or those of the rest of a script, would fail.
    fn restore_blocking(&self) {
        if self.stderr_blocks {
            let _ = rustix::io::ioctl_fionbio(stderr(), false);
        }
    }

    /// A password prompt that was cut short may have left the echo off.
    fn restore_terminal(&self) {
        // In the background the terminal is not ours to set.
        if let Some((terminal, modes)) = &self.terminal
            && tcgetpgrp(terminal) == Ok(getpgrp())
        {
            let _ = tcsetattr(terminal, OptionalActions::Now, modes);
        }
    }
}

/// Ends a remote shell that is still logging in, and so ignores both Ctrl-C and its closed input.
/// The one that asks for a password may be a child: of a wrapper script, or for a jump host.
fn terminate_with_descendants(process: Pid) {
    let id = process.as_raw_nonzero();
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
    let _ = kill_process(process, Signal::TERM);
    for child in children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)) {
        terminate_with_descendants(child);
    }
}

/// What the login shell of the other machine runs, be it sh, fish or csh.
fn server_command_line(job: &Job, path: &[u8]) -> Vec<u8> {
    // A login starts in the home folder. After `./`, no path is an option, and `~//a` is not `/a`.
    let path = match path {
        [b'/', ..] => path.to_vec(),
        b"~" => b"./".to_vec(),
        _ => [b"./", path.strip_prefix(b"~/").unwrap_or(path)].concat(),
    };
    let command = [job.server_command.as_bytes(), b" --stdio "].concat();
    if !path.contains(&b'\n') {
        return [command, shell_quoted(&path)].concat();
    }
    // No quoting of a line feed suits both sh and csh, so `printf` makes it. The slash keeps one at
    // the end from being dropped.
    let mut escaped = Vec::new();
    for byte in path {
        match byte {
            b'\n' => escaped.extend(br"\n"),
            b'\\' => escaped.extend(br"\\"),
            _ => escaped.push(byte),
        }
    }
    let script = [&command[..], b"\"$(printf %b/ ", &shell_quoted(&escaped), b")\""].concat();
    [&b"sh -c "[..], &shell_quoted(&script)].concat()
}

/// The user's `--rsh` and `--server-command` are shell text. The host and the path are only data.
fn remote_shell(job: &Job, host: &OsStr, path: &OsStr) -> Command {
    let remote = server_command_line(job, path.as_bytes());
    // ssh has to outlive Ctrl-C for the run to record what it finished. In a process group of its
    // own it could not ask for a password, so it stays in ours and ignores the signal.
    let script = [b"trap '' INT; exec ", job.rsh.as_bytes(), b" \"$@\""].concat();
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
