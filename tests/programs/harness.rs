//! Two scratch trees, a private home, and the programs.

use serde_json::Value;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant, SystemTime};

pub(crate) use rustix::process::Signal;

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const NOBODY: u32 = 65534;
pub(crate) const CLIENT: &str = env!("CARGO_BIN_EXE_sync-client");
pub(crate) const SERVER: &str = env!("CARGO_BIN_EXE_sync-server");

fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Says, past the capture of the test runner, that a test cannot run here.
pub(crate) fn skip(why: &str) {
    let _ =
        writeln!(std::io::stderr(), "skipped {}: {why}", std::thread::current().name().unwrap_or_default());
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether a system tool ran and succeeded.
pub(crate) fn tool(words: &[&dyn AsRef<OsStr>]) -> bool {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    Command::new(words[0])
        .args(&words[1..])
        .env("PATH", path)
        .output()
        .is_ok_and(|output| output.status.success())
}

#[track_caller]
pub(crate) fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(3));
    }
}

pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A folder, with short ways to change and read what is in it.
#[derive(Clone)]
pub(crate) struct Tree(pub PathBuf);

impl AsRef<OsStr> for Tree {
    fn as_ref(&self) -> &OsStr {
        self.0.as_ref()
    }
}

impl Tree {
    pub(crate) fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    /// The absolute path as text, for a flag or a configuration file.
    pub(crate) fn path(&self, name: &str) -> String {
        self.at(name).to_str().unwrap().trim_end_matches('/').into()
    }

    pub(crate) fn folder(&self, name: &str) -> Self {
        fs::create_dir_all(self.at(name)).unwrap();
        Self(self.at(name))
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(&name).parent().unwrap()).unwrap();
        fs::write(self.at(name), content).unwrap();
    }

    pub(crate) fn write_dated(&self, name: &str, content: &str, seconds: f64) {
        self.write(name, content);
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds);
        File::open(self.at(name))
            .unwrap()
            .set_times(fs::FileTimes::new().set_modified(time).set_accessed(time))
            .unwrap();
    }

    pub(crate) fn link(&self, name: &str, target: impl AsRef<Path>) {
        std::os::unix::fs::symlink(target, self.at(name)).unwrap();
    }

    pub(crate) fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.at(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    pub(crate) fn rename(&self, from: &str, to: &str) {
        fs::rename(self.at(from), self.at(to)).unwrap();
    }

    pub(crate) fn remove(&self, name: &str) {
        fs::remove_file(self.at(name)).or_else(|_| fs::remove_dir_all(self.at(name))).unwrap();
    }

    /// The file's text, or the empty string.
    pub(crate) fn read(&self, name: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&fs::read(self.at(name)).unwrap_or_default()).into()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.at(name).symlink_metadata().is_ok()
    }

    pub(crate) fn stat(&self, name: &str) -> fs::Metadata {
        self.at(name).symlink_metadata().unwrap()
    }

    /// Everything below, by relative path.
    pub(crate) fn entries(&self) -> BTreeMap<PathBuf, fs::Metadata> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![PathBuf::new()]);
        while let Some(folder) = pending.pop() {
            for entry in fs::read_dir(self.at(&folder)).into_iter().flatten().flatten() {
                let (Ok(stat), path) = (entry.metadata(), folder.join(entry.file_name())) else { continue };
                pending.extend(stat.is_dir().then(|| path.clone()));
                found.insert(path, stat);
            }
        }
        found
    }

    /// The paths of the user's entries, separated by spaces.
    pub(crate) fn names(&self) -> String {
        self.snapshot().keys().map(|path| path.to_string_lossy()).collect::<Vec<_>>().join(" ")
    }

    /// What a user would call the same: kind, mode, content, and a file's time.
    pub(crate) fn snapshot(&self) -> BTreeMap<PathBuf, String> {
        let describe = |(path, stat): (PathBuf, fs::Metadata)| {
            let content = stat.is_file().then(|| {
                (state::Digest::of(&fs::read(self.at(&path)).unwrap_or_default()), stat.modified().ok())
            });
            let text = format!("{:o} {:?} {content:?}", stat.mode(), fs::read_link(self.at(&path)).ok());
            (path, text)
        };
        self.entries()
            .into_iter()
            .filter(|(path, _)| !path.iter().any(|name| name == ".tlvsync"))
            .map(describe)
            .collect()
    }
}

/// A process whose output goes to files. It is killed when dropped.
pub(crate) struct Running {
    pub child: Child,
    logs: Tree,
}

impl Running {
    pub(crate) fn out(&self) -> String {
        self.logs.read("out")
    }

    pub(crate) fn said(&self) -> String {
        self.out() + &self.logs.read("err")
    }

    #[track_caller]
    pub(crate) fn wait_to_say(&self, text: &str) {
        wait_for(text, || self.said().contains(text));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn finish(mut self) -> Ran {
        wait_for("the process to end", || self.child.try_wait().unwrap().is_some());
        assert!(!self.said().contains("panicked"), "{}", self.said());
        Ran { status: self.child.wait().unwrap().code(), out: self.out(), said: self.said() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            println!("process {} said:\n{}", self.child.id(), self.said());
        }
    }
}

pub(crate) struct Ran {
    pub status: Option<i32>,
    pub out: String,
    pub said: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn gives(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}", self.said);
        self
    }

    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        assert!(self.said.contains(text), "no `{text}` in:\n{}", self.said);
        self
    }

    pub(crate) fn json(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The JSON lines that have a path, as `op path, op path`.
    pub(crate) fn ops(&self) -> String {
        let op = |line: &Value| Some(format!("{} {}", line["op"].as_str()?, line["path"].as_str()?));
        self.json().iter().filter_map(op).collect::<Vec<_>>().join(", ")
    }
}

pub(crate) struct Pair {
    pub top: Tree,
    pub a: Tree,
    pub b: Tree,
    pub home: Tree,
    pub tcp: bool,
    pub server: Option<Running>,
    pub server_flags: Vec<String>,
    pub port: u16,
    /// Where the client connects instead of `port`.
    pub relay_port: Option<u16>,
    user: Option<u32>,
    mounts: Vec<PathBuf>,
}

/// Runs a test between local folders, and then over TCP.
pub(crate) fn both_ways(test: impl Fn(&mut Pair)) {
    for tcp in [false, true] {
        println!("over TCP: {tcp}");
        test(&mut Pair::new(tcp));
    }
}

impl Pair {
    pub(crate) fn new(tcp: bool) -> Self {
        let top = Tree(std::env::temp_dir().canonicalize().unwrap()).folder(&format!(
            "tlvsync-test-{}-{}",
            std::process::id(),
            serial()
        ));
        top.chmod("", 0o755);
        let [a, b, home] = ["a", "b", "home"].map(|name| top.folder(name));
        Self {
            top,
            a,
            b,
            home,
            tcp,
            server: None,
            server_flags: Vec::new(),
            port: 0,
            relay_port: None,
            user: None,
            mounts: Vec::new(),
        }
    }

    /// From here on the programs run as a user for whom permissions bite.
    pub(crate) fn drop_root(&mut self) {
        self.user = is_root().then_some(NOBODY);
    }

    /// A copy of `program` where any user can run it.
    pub(crate) fn public(&self, program: &str) -> PathBuf {
        let copy = self.top.at(Path::new(program).file_name().unwrap());
        assert!(copy.exists() || fs::hard_link(program, &copy).is_ok() || tool(&[&"cp", &program, &copy]));
        copy
    }

    pub(crate) fn command(&self, program: &str) -> Command {
        let mut command =
            Command::new(if self.user.is_some() { self.public(program) } else { program.into() });
        if let Some(user) = self.user {
            tool(&[&"chown", &"-hR", &"--from=0", &format!("{user}:{user}"), &self.a, &self.b, &self.home]);
            command.uid(user).gid(user);
        }
        command.env_clear().env("HOME", &self.home).env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.current_dir(&self.top.0).stdin(Stdio::null());
        command
    }

    pub(crate) fn spawn(&self, command: &mut Command) -> Running {
        let logs = self.top.folder(&format!("logs/{}", serial()));
        let [out, err] = ["out", "err"].map(|name| File::create(logs.at(name)).unwrap());
        Running { child: command.stdout(out).stderr(err).spawn().unwrap(), logs }
    }

    /// Runs a program with exactly these arguments.
    #[track_caller]
    pub(crate) fn run(&self, program: &str, words: &[&str]) -> Ran {
        self.spawn(self.command(program).args(words)).finish()
    }

    /// Takes a server that was just started, and learns its port.
    pub(crate) fn adopt_server(&mut self, server: Running) {
        wait_for("the server to listen", || server.out().contains('\n'));
        self.port = server
            .out()
            .lines()
            .next()
            .unwrap()
            .matches(char::is_numeric)
            .collect::<String>()
            .parse()
            .unwrap();
        self.server = Some(server);
    }

    pub(crate) fn serve(&mut self) {
        if self.server.is_none() {
            let mut command = self.command(SERVER);
            command
                .args(["--bind", "127.0.0.1"])
                .args(&self.server_flags)
                .arg(&self.b)
                .arg(self.port.to_string());
            self.adopt_server(self.spawn(&mut command));
        }
    }

    /// The client's command for this pair.
    pub(crate) fn client(&mut self, flags: &[&str]) -> Command {
        if self.tcp {
            self.serve();
        }
        let mut command = self.command(CLIENT);
        command.args(flags).arg(&self.a);
        match self.tcp {
            true => command.arg("127.0.0.1").arg(self.relay_port.unwrap_or(self.port).to_string()),
            false => command.arg(&self.b),
        };
        command
    }

    pub(crate) fn start(&mut self, flags: &[&str]) -> Running {
        let mut command = self.client(flags);
        self.spawn(&mut command)
    }

    #[track_caller]
    pub(crate) fn sync(&mut self, flags: &[&str]) -> Ran {
        self.start(flags).finish()
    }

    /// Syncs, and checks that the trees are the same.
    #[track_caller]
    pub(crate) fn converge(&mut self, flags: &[&str]) -> Ran {
        let ran = self.sync(flags).gives(0);
        assert_eq!(self.a.snapshot(), self.b.snapshot());
        ran
    }

    /// A synchronized start, in which each file holds `old`.
    #[track_caller]
    pub(crate) fn seed(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.a.write(name, "old"));
        self.converge(&[]);
    }

    /// Mounts something, or says that the test is skipped.
    pub(crate) fn mount(&mut self, kind: &str, options: &str, source: &str, at: &Path) -> bool {
        let mounted = is_root() && tool(&[&"mount", &"-t", &kind, &"-o", &options, &source, &at]);
        if mounted {
            self.mounts.push(at.into())
        } else {
            skip(&format!("cannot mount {kind} here"))
        }
        mounted
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.server = None;
        self.mounts.iter().rev().for_each(|mount| _ = tool(&[&"umount", &"-l", mount]));
        if fs::remove_dir_all(&self.top.0).is_err() {
            tool(&[&"chmod", &"-R", &"u+rwx", &self.top]);
            let _ = fs::remove_dir_all(&self.top.0);
        }
    }
}
