//! One process's calls on a store. Each is counted, takes a random time, and can go wrong.

use super::store::Cloud;
use crate::process::{Fault, Process};
use fastrand::Rng;
use state::{Cause, Problem};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use storage::{Name, Range, Reply, Section, Storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mishap {
    /// The process dies once the call has taken effect.
    KillAfter,
    LostReply,
    KillBefore,
    LostRequest,
    /// The caller hears that the connection is lost, and a create arrives some time later.
    Late,
    /// From this call on, no new object fits.
    Full,
    /// The device loses power once the call has taken effect.
    PowerCut,
    /// This call and all later ones wait until the process is released.
    Hold,
}

/// All that make a call fail.
pub(super) const MISHAPS: [Mishap; 7] = {
    use Mishap::*;
    [KillAfter, LostReply, KillBefore, LostRequest, Late, Full, PowerCut]
};

/// What befalls one process, on whichever store it calls.
pub(super) struct Fate {
    pub process: Rc<Process>,
    pub calls: Cell<u64>,
    /// The call at which a mishap strikes.
    pub mishap: Cell<Option<(u64, Mishap)>>,
    pub random: RefCell<Rng>,
}

impl Fate {
    /// The mishap, once it has struck.
    pub(super) fn struck(&self) -> Option<Mishap> {
        self.mishap.get().filter(|&(at, _)| self.calls.get() > at).map(|(_, mishap)| mishap)
    }

    async fn travel(&self) {
        let turns = self.random.borrow_mut().u8(..4).pow(2);
        for _ in 0..turns {
            turn::pause().await;
        }
    }

    async fn die<T>(&self, how: Fault) -> T {
        self.process.fault.set(Some((0, how)));
        std::future::pending().await
    }
}

pub(super) struct Line {
    pub cloud: Rc<Cloud>,
    pub fate: Rc<Fate>,
}

impl Line {
    /// Carries a call there and back. `created` is the object that it brings, if any.
    async fn carry<T>(&self, call: Reply<'_, T>, created: Option<(Name, &[u8])>) -> Result<T, Problem> {
        let Self { cloud, fate } = self;
        let lost = || Err(Problem::new(Cause::Lost, "the connection is lost"));
        fate.travel().await;
        if fate.process.is_dead() {
            return std::future::pending().await;
        }
        let number = fate.calls.replace(fate.calls.get() + 1);
        turn::until(|| fate.struck() != Some(Mishap::Hold)).await;
        cloud.pass(1);
        let due = fate.mishap.get().filter(|&(at, _)| at == number).map(|(_, mishap)| mishap);
        let is_new = created.is_some_and(|(name, _)| !cloud.objects.borrow().contains_key(&name));
        match (due, created) {
            (Some(Mishap::KillBefore), _) => return fate.die(Fault::Kill).await,
            (Some(Mishap::Late), Some((name, bytes))) => {
                let overtaken_by = fate.random.borrow_mut().u64(..6).pow(2);
                cloud.create_late(overtaken_by, name, bytes);
                return lost();
            }
            (Some(Mishap::Late | Mishap::LostRequest), _) => return lost(),
            _ if is_new && fate.struck() == Some(Mishap::Full) => {
                return Err(Problem::new(Cause::Full, "the store is full"));
            }
            _ => {}
        }
        let reply = call.await;
        match due {
            Some(Mishap::KillAfter) => fate.die(Fault::Kill).await,
            Some(Mishap::PowerCut) => fate.die(Fault::PowerCut).await,
            _ => fate.travel().await,
        }
        if due == Some(Mishap::LostReply) { lost() } else { reply }
    }
}

impl Storage for Line {
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool> {
        Box::pin(self.carry(self.cloud.create(name, bytes), Some((name, bytes))))
    }

    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>> {
        Box::pin(self.carry(self.cloud.read(name, range), None))
    }

    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>> {
        Box::pin(self.carry(self.cloud.list(section, after), None))
    }

    fn delete(&self, name: Name) -> Reply<'_, ()> {
        Box::pin(self.carry(self.cloud.delete(name), None))
    }

    fn stranger(&self) -> Reply<'_, Option<String>> {
        Box::pin(self.carry(self.cloud.stranger(), None))
    }
}
