//! Handing versions to the user's merge tool or editor. No path is ever part of the command's text.

use super::text::MAX_RESULT;
use rustix::process::{Pid, Signal, kill_process_group};
use state::{Problem, RelPath, Side, Sides};
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, IsTerminal, Read, Write, stderr, stdin};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// How long a tool may take that nobody is watching.
const PATIENCE: Duration = Duration::from_secs(600);

/// A private folder for the versions of one path, which is removed when this is dropped.
pub(super) struct Scratch<'a> {
    folder: PathBuf,
    path: &'a RelPath,
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

impl<'a> Scratch<'a> {
    pub(super) fn new(folder: PathBuf, path: &'a RelPath) -> Self {
        let _ = fs::remove_dir_all(&folder);
        Self { folder, path }
    }

    /// Each version has the file's own name, from which programs tell its language.
    fn place(&self, role: &str, content: Option<&[u8]>) -> Result<PathBuf, Problem> {
        let folder = self.folder.join(role);
        let file = folder.join(OsStr::from_bytes(self.path.name()));
        let make = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let Some(content) = content else { return Ok(()) };
            OpenOptions::new().write(true).create_new(true).mode(0o600).open(&file)?.write_all(content)
        };
        make()
            .map(|()| file)
            .map_err(|error: io::Error| Problem::from(error).during("cannot write a temporary file"))
    }

    /// What `tool` makes of three versions. It gets the terminal only if the run `is_attended`.
    pub(super) async fn merge(
        self,
        tool: &OsStr,
        base: &[u8],
        versions: &Sides<Vec<u8>>,
        is_attended: bool,
    ) -> Result<Vec<u8>, Problem> {
        let (mut command, result) = (shell(tool)?, self.place("result", None)?);
        command
            .env("TLVSYNC_PATH", OsStr::from_bytes(self.path.bytes()))
            .env("TLVSYNC_MERGE_RESULT", &result);
        command.env("TLVSYNC_MERGE_BASE", self.place("base", Some(base))?);
        command.env("TLVSYNC_MERGE_LOCAL", self.place("local", Some(&versions[Side::Local]))?);
        command.env("TLVSYNC_MERGE_REMOTE", self.place("remote", Some(&versions[Side::Remote]))?);
        run("--merge-tool", command, is_attended && stdin().is_terminal()).await?;
        read_result("--merge-tool", &result)
    }

    /// What the user makes of `draft` in their editor.
    pub(super) async fn edit(self, draft: &[u8]) -> Result<Vec<u8>, Problem> {
        let chosen =
            ["VISUAL", "EDITOR"].into_iter().filter_map(std::env::var_os).find(|name| !name.is_empty());
        let mut text = chosen.unwrap_or(OsString::from("vi"));
        text.push(" \"$@\"");
        let (mut command, file) = (shell(&text)?, self.place("result", Some(draft))?);
        command.arg("sh").arg(&file);
        run("the editor", command, true).await?;
        read_result("the editor", &file)
    }
}

fn shell(text: &OsStr) -> io::Result<Command> {
    let mut shell = Command::new("/bin/sh");
    // Its output must not land among the JSON lines.
    shell.arg("-c").arg(text).stdout(stderr().as_fd().try_clone_to_owned()?);
    Ok(shell)
}

/// A command that ends when the run stops waiting for it.
struct Running {
    child: Child,
    has_own_group: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            if self.has_own_group {
                let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            }
            let _ = (self.child.kill(), self.child.wait());
        }
    }
}

/// The loop goes on meanwhile, so the connection stays alive.
async fn run(name: &str, mut command: Command, has_terminal: bool) -> Result<(), Problem> {
    if !has_terminal {
        command.stdin(Stdio::null()).process_group(0);
    }
    let child =
        command.spawn().map_err(|error| Problem::from(error).during(format_args!("cannot run {name}")))?;
    let (mut running, deadline) = (Running { child, has_own_group: !has_terminal }, turn::now() + PATIENCE);
    let mut rest = Duration::from_millis(1);
    loop {
        match running.child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(Problem::failed(format_args!("{name} failed ({status})"))),
            None if !has_terminal && turn::now() > deadline => {
                return Err(Problem::failed(format_args!("{name} took more than 10 minutes")));
            }
            None => turn::sleep(rest).await,
        }
        rest = (2 * rest).min(Duration::from_millis(20));
    }
}

fn read_result(name: &str, file: &Path) -> Result<Vec<u8>, Problem> {
    if !file.is_file() {
        return Err(Problem::failed(format_args!("{name} left no result")));
    }
    let mut result = Vec::new();
    let read =
        fs::File::open(file).and_then(|file| file.take(MAX_RESULT as u64 + 1).read_to_end(&mut result));
    read.map(|_| result)
        .map_err(|error| Problem::from(error).during(format_args!("cannot read the result of {name}")))
}
