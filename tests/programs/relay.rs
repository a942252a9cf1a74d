//! A loopback relay that records what passes, and can hold it up.

use crate::harness::{Pair, wait_for};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

#[derive(Default)]
struct Record {
    /// To the server, and from it.
    passed: [Vec<u8>; 2],
    /// Once this much has passed in all, the rest waits.
    gate: Option<usize>,
}

impl Record {
    fn total(&self) -> usize {
        self.passed[0].len() + self.passed[1].len()
    }
}

#[derive(Clone, Default)]
pub(crate) struct Relay(Arc<(Mutex<Record>, Condvar)>);

impl Relay {
    /// Puts a relay between the pair's client and its server.
    pub(crate) fn before(pair: &mut Pair) -> Self {
        pair.serve();
        let (relay, listener, port) = (Self::default(), TcpListener::bind("127.0.0.1:0").unwrap(), pair.port);
        pair.relay_port = Some(listener.local_addr().unwrap().port());
        let shared = relay.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                for (way, (from, to)) in [(&client, &server), (&server, &client)].into_iter().enumerate() {
                    let (relay, from, to) =
                        (shared.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || relay.pass(way, from, to));
                }
            }
        });
        relay
    }

    fn pass(&self, way: usize, mut from: TcpStream, mut to: TcpStream) {
        let ((record, opened), mut buffer) = (&*self.0, vec![0; 1 << 16]);
        let _ = to.set_nodelay(true);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let is_shut = |record: &mut Record| record.gate.is_some_and(|gate| record.total() >= gate);
            opened.wait_while(record.lock().unwrap(), is_shut).unwrap().passed[way].extend(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }

    /// What has passed since the last call.
    pub(crate) fn take(&self) -> [Vec<u8>; 2] {
        std::mem::take(&mut self.0.0.lock().unwrap().passed)
    }

    /// How many bytes `work` puts on the wire.
    pub(crate) fn cost<T>(&self, work: impl FnOnce() -> T) -> usize {
        self.take();
        work();
        self.take().concat().len()
    }

    /// Has `start` begin something, and returns once `bytes` of it have passed and the rest waits.
    pub(crate) fn hold_after<T>(&self, bytes: usize, start: impl FnOnce() -> T) -> T {
        *self.0.0.lock().unwrap() = Record { gate: Some(bytes), ..Record::default() };
        let started = start();
        wait_for("the transfer to get going", || self.0.0.lock().unwrap().total() >= bytes);
        started
    }

    pub(crate) fn release(&self) {
        self.0.0.lock().unwrap().gate = None;
        self.0.1.notify_all();
    }
}
