//! Runs the real client and server logic against each other, over a wire in memory.

use crate::process::{FAULTS, Fault, Kernel, Process};
use crate::user::Machine;
use fastrand::Rng;
use link::Channel;
use replica::{Options, Replica, Store};
use state::{Problem, RelPath, Time};
use std::cell::RefCell;
use std::io::Read;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;
use sync_client::{Job, Pair, Ui};
use sync_server::{Caller, Server, Share};
use turn::Turn;

/// What goes wrong in a run. Processes are numbered with the server first.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Trouble {
    /// A process, the number of its filesystem call, and what happens there.
    pub fault: Option<(usize, u64, Fault)>,
    /// The byte at which the connections break.
    pub cut: Option<u64>,
    /// A process, and the turn in which it gets SIGTERM.
    pub signal: Option<(usize, u64)>,
    /// A process, and the call before which its machine's user makes an edit.
    pub intrusion: Option<(usize, u64)>,
    /// The chance in 256, after each turn, that some user makes an edit.
    pub meddling: u8,
    /// Bytes arrive only once every process has been waiting for a while.
    pub is_far: bool,
}

impl Trouble {
    /// A fault, a lost connection, a signal or nothing, in a run of so many processes.
    pub(crate) fn random(processes: usize, random: &mut Rng) -> Self {
        let (process, call) = (random.usize(..processes), random.u64(..1 << random.clone().u8(7..10)));
        match random.u8(..8) {
            0..4 => {
                Self { fault: random.choice(FAULTS).map(|fault| (process, call, fault)), ..Self::default() }
            }
            4 => Self { cut: Some(call * 8), ..Self::default() },
            5 => Self { signal: Some((process, call / 4)), ..Self::default() },
            _ => Self::default(),
        }
    }
}

/// What the clients are started for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Errand {
    Sync,
    Undo,
    /// The whole tree as of a time, in place or in the folder of this name.
    Restore(Time, Option<&'static str>),
}

pub(crate) struct Outcome {
    /// Each client's exit status and first error or conflict, unless it died.
    pub clients: Vec<Option<(u8, Option<String>)>>,
    pub struck: Option<Fault>,
    /// The bytes on all wires.
    pub traffic: u64,
    /// How often they had to cross, in a run that is far.
    pub flights: u64,
}

impl Outcome {
    /// The exit status of the only client.
    pub(crate) fn status(&self) -> Option<u8> {
        self.clients[0].as_ref().map(|(status, _)| *status)
    }
}

struct Task<'a> {
    process: usize,
    channel: &'a Channel,
    peer: &'a Channel,
    logic: Option<Pin<Box<dyn Future<Output = ()> + 'a>>>,
}

/// Has each of `machines[1..]` run its errand with `machines[0]`, all at once.
pub(crate) fn run(
    machines: &[&Machine],
    job: &Job,
    errand: Errand,
    trouble: Trouble,
    random: &mut Rng,
) -> Outcome {
    let processes: Vec<_> =
        machines.iter().map(|machine| Process::new(&machine.disk, random.u64(..))).collect();
    if let Some((process, call, fault)) = trouble.fault {
        processes[process].fault.set(Some((call, fault)));
    }
    if let Some((process, call)) = trouble.intrusion {
        let (machine, mut random) = (machines[process].clone(), random.fork());
        let intrude = move || {
            machine.disk.borrow_mut().tick();
            machine.edit(&mut random, false);
        };
        processes[process].intrusion.replace(Some((call, Box::new(intrude))));
    }
    let home = |process: usize| Store {
        disk: Rc::new(Kernel(processes[process].clone())),
        path: machines[process].home.into(),
    };
    let replica = |process: usize| {
        Replica::new(
            &home(process),
            format!("/{}", machines[process].root_name).as_ref(),
            Options { retention: job.retention, ..Options::default() },
        )
    };
    let server = replica(0).and_then(|replica| Share::new("", replica)).map(Server::of);
    let wires: Vec<[Channel; 2]> = machines[1..].iter().map(|_| Default::default()).collect();
    let (results, mut tasks) = (RefCell::new(vec![None; wires.len()]), Vec::new());
    for (index, [near, far]) in wires.iter().enumerate() {
        let (server, results, home, replica) = (&server, &results, &home, &replica);
        let serve = async move {
            if let (Ok(server), Ok(())) = (server, far.send_raw(&tlv::GREETING).await) {
                let _ = sync_server::serve(server, far, &Caller::owner("")).await;
            }
        };
        let sync = async move {
            let ui = Ui::default();
            let synced = async {
                let replica = replica(index + 1)?;
                sync_client::greet(near).await?;
                let mut pair = Pair::connect(near, &home(index + 1), &replica, job, &ui).await?;
                match errand {
                    Errand::Sync => pair.sync(None).await,
                    Errand::Undo => pair.undo().await,
                    Errand::Restore(time, to) => {
                        pair.restore_at(&RelPath::default(), time, to.map(AsRef::as_ref)).await
                    }
                }
            };
            let result: Result<_, Problem> = synced.await;
            results.borrow_mut()[index] = Some(result.map_or_else(
                |problem| (3, Some(problem.text)),
                |summary| {
                    (
                        summary.status(),
                        summary.first_error.or(summary.conflicts.first().map(ToString::to_string)),
                    )
                },
            ));
        };
        tasks.push(Task { process: 0, channel: far, peer: near, logic: Some(Box::pin(serve)) });
        tasks.push(Task { process: index + 1, channel: near, peer: far, logic: Some(Box::pin(sync)) });
    }
    turn::set_slice(1 << random.u8(..12));
    let flights = drive(&mut tasks, machines, &processes, trouble, random);
    drop(tasks);
    let struck = processes.iter().find_map(|process| process.struck());
    for (machine, process) in machines.iter().zip(&processes) {
        if process.struck() == Some(Fault::PowerCut) {
            machine.disk.borrow_mut().cut_power(random);
        }
    }
    let alive = |(result, process): (Option<_>, &Rc<Process>)| result.filter(|_| !process.is_dead());
    let traffic = wires.iter().map(|[near, _]| near.traffic()).map(|(there, back)| there + back).sum();
    Outcome {
        traffic,
        flights,
        clients: results.take().into_iter().zip(&processes[1..]).map(alive).collect(),
        struck,
    }
}

fn drive(
    tasks: &mut [Task<'_>],
    machines: &[&Machine],
    processes: &[Rc<Process>],
    trouble: Trouble,
    random: &mut Rng,
) -> u64 {
    let mut flights = 0;
    let (mut now, mut bytes_left, largest) =
        (Duration::ZERO, trouble.cut.unwrap_or(u64::MAX), 1 << random.u8(6..18));
    for turns in 0.. {
        let (mut moved, mut alarm) = (false, None::<Duration>);
        random.shuffle(tasks);
        for task in tasks.iter_mut() {
            turn::set_stopping(
                trouble.signal.is_some_and(|(process, at)| process == task.process && turns >= at),
            );
            match task.logic.as_mut().map(|logic| turn::take(logic.as_mut(), now)) {
                Some(Turn::Idle(at)) if !processes[task.process].is_dead() => {
                    alarm = alarm.into_iter().chain(at).min()
                }
                Some(Turn::Moved) if !processes[task.process].is_dead() => moved = true,
                Some(_) => (task.logic, moved) = (None, true),
                None => {}
            }
            let is_broken = bytes_left == 0 || processes[task.process].is_dead();
            if !trouble.is_far && !is_broken && task.channel.has_output() && task.peer.wants_input() {
                let most = random.u64(1..=largest).min(bytes_left);
                bytes_left -=
                    task.channel.output(|bytes| task.peer.input(|room| bytes.take(most).read(room))).unwrap()
                        as u64;
                moved = true;
            } else if (is_broken || (task.logic.is_none() && !task.channel.has_output()))
                && task.peer.wants_input()
            {
                task.peer.end_input(link::CLOSED);
                moved = true;
            }
            if (is_broken || task.logic.is_none()) && task.peer.has_output() {
                task.peer.end_output(link::CLOSED);
                moved = true;
            }
        }
        turn::set_stopping(false);
        if tasks.iter().all(|task| task.logic.is_none()) {
            return flights;
        }
        let is_waiting = !moved && alarm.is_none_or(|alarm| alarm > now + Duration::from_millis(2500));
        if trouble.is_far && is_waiting && tasks.iter().any(|task| task.channel.has_output()) {
            for task in tasks.iter() {
                while task.channel.has_output() && task.peer.wants_input() {
                    task.channel.output(|mut bytes| task.peer.input(|room| bytes.read(room))).unwrap();
                }
            }
            (moved, flights) = (true, flights + 1);
        }
        if random.u8(..) < trouble.meddling && turns < 300 {
            let machine = machines[random.usize(..machines.len())];
            if !processes.iter().any(|process| process.is_dead()) {
                machine.edit(random, false);
            }
        }
        let passed = if moved { Duration::from_micros(50) } else { alarm.expect("a deadlock") - now };
        now += passed;
        machines.iter().for_each(|machine| machine.disk.borrow_mut().clock += passed);
        assert!(now < Duration::from_secs(600), "the run does not end");
    }
    flights
}
