//! What a run asks of its peer, answered for a version 1 server. Much of it needs no message.

use super::Version1;
use crate::event::Offer;
use crate::peer::exchange::{Exchange, Steps};
use crate::peer::{Abilities, Known, Learn, Peer, RemoteRoot, Reply, Request, Scan, Scanned};
use replica::{Opened, Scope, Store, View};
use state::{Algorithm, Entry, Guard, Problem, RelPath, RuleSource, Sides};

fn at_once<'a, T: 'a>(value: T) -> Reply<'a, T> {
    Box::pin(std::future::ready(Ok(value)))
}

impl Peer for Version1<'_> {
    fn abilities(&self) -> Abilities {
        Abilities { writes: true, ..Abilities::default() }
    }

    fn offer(&mut self) -> Reply<'_, Option<Offer>> {
        at_once(None)
    }

    fn begin<'a>(&'a mut self, request: Request<'a>) -> Reply<'a, ()> {
        self.is_scanning = !matches!(request.scan, Scan::Nothing);
        Box::pin(async {
            self.rules = self.look_anew().await?;
            Ok(())
        })
    }

    fn meet<'a>(&'a mut self, _: &'a str, _: Option<Algorithm>) -> Reply<'a, ()> {
        at_once(())
    }

    fn root(&mut self) -> Reply<'_, RemoteRoot> {
        let opened = Opened { id: self.id.clone(), rules: self.rules.clone(), ..Opened::default() };
        at_once(RemoteRoot { opened, ..RemoteRoot::default() })
    }

    fn scanned<'a>(&'a mut self, scope: &'a Scope, store: &'a Store) -> Reply<'a, Scanned> {
        if self.is_scanning {
            Box::pin(self.scan(scope, store))
        } else {
            at_once(Scanned { generation: 0, notices: Vec::new() })
        }
    }

    fn tree<'a>(&'a mut self, _: Known<'a>) -> Reply<'a, Entry> {
        at_once(self.scanned.clone())
    }

    fn gitignores<'a>(&'a mut self, _: &'a [RuleSource]) -> Reply<'a, Vec<RuleSource>> {
        Box::pin(self.read_gitignores())
    }

    fn unusable_names(&self) -> &[Problem] {
        &self.bad_names
    }

    fn fingerprints<'a>(
        &'a mut self,
        _: Option<&'a str>,
        paths: &'a [RelPath],
        learn: Learn<'a>,
    ) -> Reply<'a, ()> {
        Box::pin(self.download_to_hash(paths, learn))
    }

    fn read<'a>(&'a mut self, path: &'a RelPath) -> Reply<'a, Vec<u8>> {
        Box::pin(async { Ok(self.read_all(std::slice::from_ref(path)).await?.concat()) })
    }

    fn exchange<'a>(
        &'a mut self,
        exchange: &'a Exchange<'_>,
        local: &'a mut View,
        steps: &'a mut Sides<Steps<'_>>,
    ) -> Reply<'a, ()> {
        Box::pin(self.take_steps(exchange, local, steps))
    }

    fn record(&mut self, generation: Option<u64>) -> Reply<'_, ()> {
        self.generation = generation;
        at_once(())
    }

    fn recorded(&mut self) -> Reply<'_, Result<(), Problem>> {
        at_once(self.save())
    }

    fn end(&mut self) -> Reply<'_, ()> {
        at_once(())
    }

    fn ended(&mut self) -> Reply<'_, Vec<String>> {
        let notice = "the server speaks only version 1 of the protocol, so links and empty folders cannot be synced; they stay on this side";
        at_once(if std::mem::take(&mut self.held_back) { vec![notice.into()] } else { Vec::new() })
    }

    fn take_guard(&mut self) -> Option<Guard> {
        self.guard.take()
    }
}
