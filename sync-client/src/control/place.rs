//! Where watches are found. Each has a folder in `watches/`, which it keeps locked, with its socket
//! and a card that names its pair.

use super::wire::VERSION;
use link::{Reactor, Socket};
use replica::Store;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde_json::{Value, json};
use state::Problem;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::rc::Rc;
use std::time::Duration;

const SOCKET: &str = "socket";
const CARD: &str = "card";
/// How long a new watch waits for one of the same pair that may just be ending.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often a second watch looks whether the first has ended.
const STANDBY: Duration = Duration::from_secs(1);

/// The folder that holds the folders of all watches.
pub(crate) fn folder(home: &Store) -> Store {
    home.at("watches")
}

/// The state folder's own path may be too long for the address of a socket.
fn address(folder: &File) -> String {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())
}

/// What a watch says of itself, so that nobody has to wake it to learn which pair it has.
#[derive(Clone)]
pub(crate) struct Card {
    /// The name of its folder.
    pub name: String,
    pub roots: [String; 2],
    pub profile: Option<String>,
    pub process: u64,
}

impl Card {
    /// Those of all watches that run, and of some that were killed.
    pub(crate) fn all(home: &Store) -> Vec<Self> {
        let entries = fs::read_dir(folder(home).path).into_iter().flatten().flatten();
        entries.filter_map(|entry| Self::read(home, entry.file_name().to_str()?)).collect()
    }

    fn read(home: &Store, name: &str) -> Option<Self> {
        let card: Value =
            serde_json::from_slice(&fs::read(folder(home).at(name).path.join(CARD)).ok()?).ok()?;
        let text = |field: &str| card[field].as_str().map(String::from);
        Some(Self {
            name: name.into(),
            roots: [text("local")?, text("remote")?],
            profile: text("profile"),
            process: card["pid"].as_u64()?,
        })
    }

    /// `None` if its watch is gone.
    pub(super) fn connect(&self, home: &Store) -> io::Result<Option<OwnedFd>> {
        let connected = File::open(folder(home).at(&self.name).path).and_then(|folder| {
            // Not by the peer's credentials, which rustix cannot give across process namespaces.
            if folder.metadata()?.uid() != rustix::process::geteuid().as_raw() {
                return Err(io::Error::new(ErrorKind::PermissionDenied, "it belongs to another user"));
            }
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            net::connect(&socket, &SocketAddrUnix::new(address(&folder))?)?;
            Ok(socket)
        });
        match connected {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Why a second watch has to wait.
    pub(crate) fn is_taken(&self) -> Problem {
        Problem::refused(format_args!(
            "process {} is watching this pair already. Nothing was changed. Wait for it, or stop it",
            self.process
        ))
    }

    /// Waits until no watch has this name.
    pub(crate) async fn end(&self, home: &Store) {
        while is_watched(home, &self.name) {
            turn::sleep(STANDBY).await;
        }
    }
}

/// Whether a watch of this name runs. It is not woken.
pub(crate) fn is_watched(home: &Store, name: &str) -> bool {
    File::open(folder(home).at(name).path)
        .is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// A watch's listening socket.
pub(crate) struct Post {
    pub(super) listener: Socket,
    store: Store,
    _lock: File,
}

impl Post {
    /// The outer error is the watch that the pair has already. With the inner one, a watch can do without.
    pub(crate) async fn open(
        reactor: &Rc<Reactor>,
        home: &Store,
        card: &Card,
    ) -> Result<Result<Self, Problem>, Card> {
        let (store, deadline) = (folder(home).at(&card.name), turn::now() + PATIENCE);
        let failed = |error| store.problem("put a socket among", error);
        let lock = match store.create().and_then(|_| File::open(&store.path)) {
            Ok(lock) => lock,
            Err(error) => return Ok(Err(failed(error))),
        };
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Self::listen(reactor, &store, lock, card).map_err(failed)),
                Err(TryLockError::Error(error)) => return Ok(Err(failed(error))),
                Err(TryLockError::WouldBlock) => match Card::read(home, &card.name) {
                    Some(other) if turn::now() > deadline => return Err(other),
                    _ => turn::sleep(Duration::from_millis(20)).await,
                },
            }
        }
    }

    fn listen(reactor: &Rc<Reactor>, store: &Store, lock: File, card: &Card) -> io::Result<Self> {
        // With the lock ours, a socket that is there is a dead one.
        clear(store);
        lock.set_permissions(fs::Permissions::from_mode(0o700))?;
        let (listener, private) = (UnixListener::bind(address(&lock))?, fs::Permissions::from_mode(0o600));
        let post =
            Self { listener: Socket::new(reactor, listener.into())?, store: store.clone(), _lock: lock };
        let Card { roots: [local, remote], profile, process, .. } = card;
        let card =
            json!({"version": VERSION, "local": local, "remote": remote, "profile": profile, "pid": process});
        fs::write(store.path.join(CARD), card.to_string())?;
        for name in [SOCKET, CARD] {
            fs::set_permissions(store.path.join(name), private.clone())?;
        }
        Ok(post)
    }
}

fn clear(store: &Store) {
    [CARD, SOCKET].into_iter().for_each(|name| _ = fs::remove_file(store.path.join(name)));
}

impl Drop for Post {
    fn drop(&mut self) {
        clear(&self.store);
    }
}
