//! Reaching the remote root: a child of our own, a TCP server at an address or under a name, or a remote shell.

pub(crate) mod book;
pub(crate) mod greeting;
mod lookout;
mod named;
mod pairing;
mod search;
mod served_storage;
mod shell;
mod sightings;
pub(crate) mod storage;

pub(crate) use sightings::sightings;

use crate::context::Context;
use crate::job::Job;
use crate::target::Target;
use greeting::greet;
use link::{Channel, Link};
use rustix::process::Pid;
use shell::{BeforeLogin, remote_shell, shell_problem, terminate_with_descendants};
use state::{Cause, Problem};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

/// The first argument with which `sync-client` starts itself as the server of a local folder.
pub(crate) const SERVE_PARENT: &str = "--serve-parent";
/// How long a server has to answer the first message.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A remote shell may be asking for a password.
const LOGIN_TIME: Duration = Duration::from_secs(120);
/// How long a run that was told to stop may take to record its progress.
const STOP_TIME: Duration = Duration::from_secs(3);

/// A way to the other side, on which nothing has been said yet.
struct Connection {
    link: Link,
    child: Option<Child>,
    /// How long the other side has to answer the first message.
    patience: Duration,
}

async fn connect(context: &Context, job: &Job, roots: Roots<'_>) -> Result<Connection, Problem> {
    let command = match &job.target {
        Target::Folder(_) => {
            let mut command = Command::new("/proc/self/exe");
            // In a group of its own it does not hear Ctrl-C, and can record what the parent finishes.
            command
                .arg0("sync-client")
                .arg(SERVE_PARENT)
                .args(roots.sibling)
                .arg(roots.local)
                .process_group(0);
            command
        }
        Target::Shell { host, path } => remote_shell(job, host, path),
        Target::Bucket(_) => return Err(Problem::failed("a bucket can only hold a vault, so add --vault")),
        Target::Server { host, port } => {
            return over_tcp(job, pairing::connect(context, job, host, *port)).await;
        }
        Target::Peer(name) => return over_tcp(job, Box::pin(named::connect(context, job, name))).await,
    };
    let (link, child) = spawn(context, command)?;
    Ok(Connection { link, child: Some(child), patience: LOGIN_TIME })
}

async fn over_tcp(
    job: &Job,
    link: impl Future<Output = Result<Link, Problem>>,
) -> Result<Connection, Problem> {
    let link = turn::unless(turn::until(turn::stopping), link).await.ok_or_else(Problem::stopped)??;
    Ok(Connection { link, child: None, patience: HANDSHAKE_TIME.min(job.timeout) })
}

/// The absolute paths of the local root, and of the other if it is a folder of this machine too.
#[derive(Clone, Copy)]
pub(crate) struct Roots<'a> {
    pub local: &'a Path,
    pub sibling: Option<&'a Path>,
}

/// Connects, greets, hands the channel to `work`, and disconnects.
pub(crate) async fn with_channel<T>(
    context: &Context,
    job: &Job,
    roots: Roots<'_>,
    work: impl AsyncFnOnce(&Channel) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let login = matches!(job.target, Target::Shell { .. }).then(BeforeLogin::note);
    let Connection { mut link, mut child, patience } = connect(context, job, roots).await?;
    let (channel, mut greeted, mut gave_up) = (Channel::default(), false, false);
    let logic = async {
        let late = turn::race(turn::sleep(patience), turn::until(turn::stopping));
        let Some(greeting) = turn::unless(late, greet(&channel)).await else {
            gave_up = true;
            let silence = format!("it has not answered for {} seconds", patience.as_secs());
            return Err(Problem::new(Cause::Lost, silence));
        };
        greeting?;
        greeted = true;
        if let Some(login) = &login {
            login.restore_blocking();
        }
        channel.limit_silence(Some(job.timeout).filter(|_| roots.sibling.is_none()));
        turn::race(work(&channel), async { match lookout::keep(context, job, &channel).await {} }).await
    };
    let result = link.drive(&channel, job.rate, turn::unless(overdue(), logic)).await;
    let abandoned_login = login.filter(|_| !greeted && (turn::stopping() || gave_up));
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
    result.unwrap_or_else(|| Err(Problem::stopped())).map_err(|problem| explain(job, greeted, exit, problem))
}

/// Ends when a run that was told to stop has had its time.
async fn overdue() {
    turn::until(turn::stopping).await;
    turn::sleep(STOP_TIME).await;
}

/// Adds to a problem with the connection who was at its other end.
fn explain(job: &Job, greeted: bool, exit: Option<i32>, problem: Problem) -> Problem {
    match (&job.target, problem.cause) {
        (_, Cause::Lost) if turn::stopping() => Problem::stopped(),
        (Target::Shell { host, .. }, Cause::Lost | Cause::Failed) if !greeted => {
            shell_problem(job, host, exit, problem)
        }
        (target, Cause::Lost) => problem.during(target),
        (target, Cause::Failed) if !greeted => problem.during(target),
        _ => problem,
    }
}

fn spawn(context: &Context, mut command: Command) -> Result<(Link, Child), Problem> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).spawn();
    let child = child.map_err(|error| Problem::from(error).during("cannot start the other side"))?;
    Ok((Link::new(&context.reactor, ours.into(), None)?, child))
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
