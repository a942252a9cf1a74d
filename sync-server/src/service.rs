//! What a server offers, and who is asking.

use crate::access::Access;
use crate::log::Log;
use crate::rights::Rights;
use link::Channel;
use link::tls::KeyId;
use protocol::v1;
use replica::{Replica, Terms, Wake};
use state::Problem;
use state::properties::Classes;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;
use storage::{Folder, Name, Range, Storage};

/// The folders that one process serves.
#[derive(Default)]
pub struct Server {
    pub(crate) shares: Vec<Share>,
    /// Without it nothing is watched.
    pub(crate) wake: Option<Wake>,
    pub(crate) log: Log,
    /// The client started this server, and so sets the limits of its history.
    pub(crate) private: bool,
    /// Why there is nothing to serve.
    pub(crate) trouble: Option<Problem>,
}

impl Server {
    /// A silent server of one folder.
    pub fn of(share: Share) -> Self {
        Self { shares: vec![share], ..Self::default() }
    }
}

/// A folder on offer.
pub struct Share {
    pub(crate) name: String,
    pub(crate) replica: Rc<Replica>,
    pub(crate) access: RefCell<Access>,
    /// The limits that the operator has stated for its history.
    pub(crate) terms: Terms,
    /// If it is a vault: at most how many bytes it holds, once they were counted.
    pub(crate) stored: Cell<Option<u64>>,
    /// And how many commits have come through this process.
    pub(crate) commits: Cell<u64>,
}

impl Share {
    /// Offers `replica` under `name`, with its list of clients.
    pub fn new(name: &str, replica: Rc<Replica>) -> Result<Self, Problem> {
        Ok(Self {
            name: name.into(),
            access: Access::load(replica.store())?.into(),
            replica,
            terms: Terms::default(),
            stored: Cell::default(),
            commits: Cell::default(),
        }
        .withholding(Rights::default().withheld()))
    }

    /// This share, in which clients may set all properties but `classes`.
    pub(crate) fn withholding(mut self, classes: Classes) -> Self {
        self.terms.withheld = classes;
        self
    }

    /// The folder as the storage of a vault.
    pub(crate) fn storage(&self) -> Folder {
        Folder::new(self.replica.store().disk.clone(), self.replica.path())
    }

    pub(crate) async fn is_vault(&self) -> bool {
        self.storage()
            .read(Name::Marker, Range { offset: 0, length: 1 })
            .await
            .is_ok_and(|marker| marker.is_some())
    }
}

/// The other end of a connection.
pub struct Caller {
    pub(crate) name: String,
    /// The key that it proved to hold. Without one, it was let in as the owner.
    pub(crate) key: Option<KeyId>,
    pub(crate) server_key: Option<KeyId>,
}

impl Caller {
    /// One who may do anything; `name` is for the log.
    pub fn owner(name: &str) -> Self {
        Self { name: name.into(), key: None, server_key: None }
    }
}

pub(crate) fn not_paired() -> Problem {
    Problem::refused(
        "this client is not paired with the server, or was revoked. On the server, run `sync-server --invite NAME DIR` to get a token. \
         Then run `sync-client --pair TOKEN DIR HOST PORT` here",
    )
}

/// How long a caller has to show who it is, and again to say what it wants.
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// Turns a caller away in a form that version 1 allows.
pub(crate) async fn refuse_plainly(channel: &Channel, problem: Problem) -> Result<(), Problem> {
    let name = format!("{}{problem}", protocol::REFUSAL).into_bytes();
    v1::send(channel, v1::Message::Notification { errno: v1::errno::FAILED, name }).await?;
    Err(problem)
}

pub(crate) const IDLE_TIME: Duration = Duration::from_secs(300);
