//! Machines as network namespaces, each kept alive by one process and gone with it.

use crate::harness::*;
use serde_json::Value;
use std::collections::BTreeMap;
use std::process::Command;

/// The address of the machine `hub`, which stands for the internet.
pub(super) const RELAY: &str = "192.0.2.1:4211";
/// Debian's own, which has its `python3-zeroconf`.
const PYTHON: &str = "/usr/bin/python3";

/// Two homes: `laptop` is in the first, and `desk` in the second.
#[derive(Clone, Copy)]
pub(super) struct Routers {
    /// Whether they pick a new port for each connection.
    pub are_symmetric: bool,
    /// Whether they answer strays with a reset. They are then 40 ms apart, and else next door.
    pub do_reset: bool,
}

pub(super) const CONE: Routers = Routers { are_symmetric: false, do_reset: false };
pub(super) const SYMMETRIC: Routers = Routers { are_symmetric: true, ..CONE };

pub(super) struct Lab {
    machines: BTreeMap<&'static str, Running>,
    delays: Vec<Running>,
    pub p: Pair,
}

impl Lab {
    fn of(names: &[&'static str]) -> Option<Self> {
        if !is_root()
            || !tool(&[&"unshare", &"--net", &"ip", &"link", &"add", &"x", &"type", &"veth"])
            || !tool(&[&"nsenter", &"-V"])
        {
            skip("cannot make network namespaces here");
            return None;
        }
        let mut lab = Self { machines: BTreeMap::new(), delays: Vec::new(), p: Pair::new(false) };
        for name in names {
            let keeper = lab.p.spawn(lab.p.command("unshare").args([
                "--net",
                "sh",
                "-c",
                "echo apart; exec sleep 900",
            ]));
            keeper.wait_to_say("apart");
            lab.machines.insert(name, keeper);
            lab.sh(name, "ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad");
        }
        Some(lab)
    }

    /// `laptop` and `desk` on one cable, with IPv6's own addresses and no others.
    pub(super) fn cabled() -> Option<Self> {
        let lab = Self::of(&["laptop", "desk"])?;
        lab.cable(("laptop", "eth"), ("desk", "eth"));
        Some(lab)
    }

    /// [`Self::cabled`] with IPv4 alone.
    pub(super) fn home() -> Option<Self> {
        let lab = Self::cabled()?;
        for (machine, number) in [("laptop", 2), ("desk", 3)] {
            lab.sh(machine, &format!("echo 1 > /proc/sys/net/ipv6/conf/eth/disable_ipv6; ip address add 10.1.0.{number}/24 dev eth"));
        }
        Some(lab)
    }

    pub(super) fn internet(routers: Routers) -> Option<Self> {
        let mut lab = Self::of(&["laptop", "desk", "hub", "left", "right"])?;
        let has_tun = std::path::Path::new("/dev/net/tun").exists() && tool(&[&PYTHON, &"-V"]);
        if !tool(&[&"nft", &"--version"]) || (routers.do_reset && !has_tun) {
            skip("needs nftables, Python and /dev/net/tun");
            return None;
        }
        let forward = "echo 1 > /proc/sys/net/ipv4/ip_forward";
        lab.sh("hub", &format!("ip address add 192.0.2.1/32 dev lo; {forward}"));
        for (machine, router, net) in [("laptop", "left", "198.51.100"), ("desk", "right", "203.0.113")] {
            if routers.do_reset {
                let delay = lab.python("hub", include_str!("delay.py"), &[router, "wan"]);
                delay.wait_to_say("ready");
                lab.delays.push(delay);
                lab.sh("hub", &format!("ip link set wan netns {}; ip link set {router} up", lab.id(router)));
                lab.sh(router, "ip link set wan up");
            } else {
                lab.cable(("hub", router), (router, "wan"));
            }
            lab.cable((router, "lan"), (machine, "eth"));
            lab.sh("hub", &format!("ip address add {net}.1/24 dev {router}"));
            lab.sh(machine, "ip address add 10.1.0.2/24 dev eth; ip route add default via 10.1.0.1");
            let strays = if routers.do_reset { "meta l4proto tcp reject with tcp reset" } else { "drop" };
            lab.sh(
                router,
                &format!(
                    "ip address add 10.1.0.1/24 dev lan; ip address add {net}.2/24 dev wan; ip route add default via {net}.1; {forward}
                     nft 'add table ip t; add chain ip t in {{ type filter hook input priority 0; }}; add rule ip t in iifname wan ct state != established {strays}'
                     nft 'add chain ip t out {{ type nat hook postrouting priority 100; }}'"
                ),
            );
            lab.translate(router, routers);
        }
        Some(lab)
    }

    pub(super) fn translate(&self, router: &str, routers: Routers) {
        let how = if routers.are_symmetric { "fully-random" } else { "" };
        self.sh(
            router,
            &format!("nft 'flush chain ip t out; add rule ip t out oifname wan masquerade {how}'"),
        );
    }

    fn id(&self, machine: &str) -> u32 {
        self.machines[machine].child.id()
    }

    pub(super) fn cable(&self, (one, plug): (&str, &str), (other, socket): (&str, &str)) {
        self.sh(
            one,
            &format!(
                "ip link add name {plug} type veth peer name {socket} netns {}; ip link set dev {plug} up",
                self.id(other)
            ),
        );
        self.sh(other, &format!("ip link set dev {socket} up"));
        for (machine, name) in [(one, plug), (other, socket)] {
            self.sh(
                machine,
                &format!("until ip -6 address show dev {name} | grep -q fe80; do sleep 0.05; done"),
            );
        }
    }

    /// A program on a machine, which has a home of its own.
    pub(super) fn command(&self, machine: &str, program: &str, words: &[&str]) -> Command {
        let mut command = self.p.command("nsenter");
        command.args(["--net", "--target", &self.id(machine).to_string(), program]).args(words);
        command.env("HOME", self.p.home.folder(machine));
        command
    }

    pub(super) fn start(&self, machine: &str, program: &str, words: &[&str]) -> Running {
        self.p.spawn(&mut self.command(machine, program, words))
    }

    #[track_caller]
    pub(super) fn sh(&self, machine: &str, script: &str) {
        self.start(machine, "sh", &["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin; {script}")])
            .finish()
            .gives(0);
    }

    /// Runs the calling test once more on `machine`, where it finds `variable` set.
    pub(super) fn run_this_test(&self, machine: &str, variable: &str, value: &str) {
        let (program, thread) = (std::env::current_exe().unwrap(), std::thread::current());
        let mut again =
            self.command(machine, program.to_str().unwrap(), &["--exact", thread.name().unwrap()]);
        self.p.spawn(again.env(variable, value)).finish().gives(0).says("1 passed");
    }

    pub(super) fn python(&self, machine: &str, script: &str, words: &[&str]) -> Running {
        self.start(machine, PYTHON, &[&["-uc", script], words].concat())
    }

    pub(super) fn has_python(&self) -> bool {
        let is_there = tool(&[&PYTHON, &"-V"]);
        if !is_there {
            skip("needs Python");
        }
        is_there
    }

    pub(super) fn has_zeroconf(&self) -> bool {
        let is_there = tool(&[&PYTHON, &"-c", &"import zeroconf"]);
        if !is_there {
            skip("needs python3-zeroconf");
        }
        is_there
    }

    /// Starts a `sync-server`, and waits until it listens.
    pub(super) fn serve(&self, machine: &str, words: &[&str]) -> Running {
        let server = self.start(machine, SERVER, words);
        server.wait_to_say("listening");
        server
    }

    pub(super) fn relay_token(&self, machine: &str) -> String {
        self.start(machine, SERVER, &["--relay-token"]).finish().gives(0).out.trim().into()
    }

    /// Starts a server on `desk`, and waits until it is registered at the relay on `hub`.
    pub(super) fn serve_via(&self, words: &[&str]) -> Running {
        let mut command = self.command("desk", SERVER, &[&["--via", RELAY], words].concat());
        let server = self.p.spawn(command.env("TLVSYNC_RELAY_TOKEN", self.relay_token("hub")));
        server.wait_to_say(": registered");
        server
    }

    /// A token for the folder on `desk` that `words` name.
    pub(super) fn invite(&self, words: &[&str]) -> String {
        self.start("desk", SERVER, &[&["--invite", "laptop"], words].concat())
            .finish()
            .gives(0)
            .out
            .trim()
            .into()
    }

    #[track_caller]
    pub(super) fn client(&self, words: &[&str]) -> Ran {
        self.start("laptop", CLIENT, words).finish()
    }

    /// Syncs `a` with the peer `desk`, and gives the way that it took.
    #[track_caller]
    pub(super) fn sync(&self, flags: &[&str]) -> Value {
        let ran = self.client(&[flags, &["--json", "--peer", "desk", "a"]].concat()).gives(0);
        assert_eq!(self.p.a.snapshot(), self.p.b.snapshot());
        ran.json().last().unwrap()["via"].clone()
    }

    /// Pairs `a` with `b`, and gives the way.
    #[track_caller]
    pub(super) fn pair(&self) -> Value {
        self.sync(&["--pair", &self.invite(&["b"])])
    }
}
