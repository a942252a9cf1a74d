//! The passphrase, the recovery key, and the prompt.

use super::devices::*;
use crate::harness::*;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};

#[test]
fn a_new_passphrase_replaces_the_old_on_every_store_and_the_recovery_key_stays() {
    let store = Store::folder();
    let (one, two) = (store.device("one"), store.device("two"));
    one.tree.write("f", "x");
    let made = one.sync(&["-q", "--json", "--copy-to=copy"]).gives(0);
    let key = made.said.split("recovery key: ").nth(1).unwrap().lines().next().unwrap();
    assert!(!made.out.contains(key));

    let packs = objects(store.disk(), "packs");
    one.run(one.command(&["--change-passphrase", "--copy-to=copy"]).env("TLVSYNC_NEW_PASSPHRASE", "new"))
        .gives(0);
    assert_eq!(objects(store.disk(), "packs"), packs);
    two.assert_refused(&mut two.command(&[]), "the passphrase is wrong");
    two.sync_with(&["copy"], &[]).gives(3).says("the passphrase is wrong");
    for (name, secret) in [("two", "new"), ("three", &key.to_uppercase())] {
        let device = store.device(name);
        device.run(device.command(&[]).env("TLVSYNC_PASSPHRASE", secret)).gives(0);
        assert_eq!(device.tree.read("f"), "x");
    }
    assert!(!one.run(one.command(&[]).env_remove("TLVSYNC_PASSPHRASE")).gives(0).said.contains(key));
}

#[test]
fn no_vault_is_made_without_a_passphrase() {
    let store = Store::folder();
    let one = store.device("one");
    one.assert_refused(one.command(&[]).env_remove("TLVSYNC_PASSPHRASE"), "nobody can be asked");
    one.assert_refused(&mut one.command(&["--passphrase-file=absent"]), "cannot read the passphrase");
    one.assert_refused(&mut one.command(&["--passphrase-command=echo x; false"]), "command failed");
    one.assert_refused(&mut one.command(&["--passphrase-command=echo"]), "is empty");
}

#[test]
fn a_passphrase_may_take_longer_than_the_timeout() {
    let store = Store::served(&[]);
    store.device("one").sync(&["--timeout=3", "--passphrase-command=sleep 4; echo slow"]).gives(0);
}

/// A client at a terminal.
struct Session {
    screen: File,
    terminal: OwnedFd,
    child: Child,
    shown: String,
}

impl Session {
    fn new(mut command: Command) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let screen = File::from(openpt(flags).unwrap());
        let terminal = unlockpt(&screen).and_then(|()| ioctl_tiocgptpeer(&screen, flags)).unwrap();
        rustix::io::ioctl_fionbio(&screen, true).unwrap();
        let end = || terminal.try_clone().unwrap();
        command.env_remove("TLVSYNC_PASSPHRASE").stdin(end()).stdout(end()).stderr(end());
        Self { child: command.spawn().unwrap(), screen, terminal, shown: String::new() }
    }

    fn answer(&mut self, question: &str, typed: &str) {
        wait_for(question, || {
            let _ = self.screen.read_to_string(&mut self.shown);
            self.shown.contains(question)
        });
        self.screen.write_all(typed.as_bytes()).unwrap();
    }

    /// The exit status. The terminal must be as it was, and must not have shown the passphrase.
    fn finish(mut self) -> Option<i32> {
        wait_for("the client to end", || self.child.try_wait().unwrap().is_some());
        let _ = self.screen.read_to_string(&mut self.shown);
        let modes = tcgetattr(&self.terminal).unwrap().local_modes;
        assert!(modes.contains(LocalModes::ECHO | LocalModes::ISIG) && !self.shown.contains(PASSPHRASE));
        self.child.wait().unwrap().code()
    }
}

#[test]
fn the_prompt_shows_nothing_asks_twice_for_a_new_vault_and_can_be_left() {
    let (store, line) = (Store::folder(), format!("{PASSPHRASE}\n"));
    let one = store.device("one");
    for (again, status) in [("a slip\n", 3), ("\x03", 3), (&line, 0)] {
        assert_eq!(store.disk().names(), "");
        let mut session = Session::new(one.command(&[]));
        session.answer("New passphrase", &line);
        session.answer("again", again);
        assert_eq!(session.finish(), Some(status));
    }

    let two = store.device("two");
    let mut session = Session::new(two.command(&[]));
    session.answer("Passphrase or recovery key", "");
    rustix::process::kill_process(rustix::process::Pid::from_child(&session.child), Signal::TERM).unwrap();
    assert_eq!(session.finish(), Some(3));
    let mut session = Session::new(two.command(&[]));
    session.answer("Passphrase or recovery key", &line);
    assert_eq!(session.finish(), Some(0));
}
