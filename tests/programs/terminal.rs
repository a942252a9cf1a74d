//! What happens only at a terminal: questions, colour and progress.

use crate::harness::*;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};
use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;

/// Runs `command` at a terminal with `typed` waiting, and gives what the screen showed.
fn at_terminal(command: Command, typed: &str) -> Ran {
    at_terminal_of(0, command, typed)
}

/// The same, so many columns wide. With 0 the width is unknown, and nothing is wrapped.
fn at_terminal_of(columns: u16, mut command: Command, typed: &str) -> Ran {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut screen = File::from(openpt(flags).unwrap());
    let terminal = unlockpt(&screen).and_then(|()| ioctl_tiocgptpeer(&screen, flags)).unwrap();
    tcsetwinsize(&terminal, Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    let end = || terminal.try_clone().unwrap();
    let mut child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
    drop((command, terminal));
    screen.write_all(format!("{typed}\x04").as_bytes()).unwrap();
    let mut shown = Vec::new();
    let _ = screen.read_to_end(&mut shown);
    Ran {
        status: child.wait().unwrap().code(),
        out: String::new(),
        said: String::from_utf8_lossy(&shown).into(),
    }
}

#[test]
fn ask_shows_both_sides_offers_a_diff_and_takes_one_answer_for_the_rest() {
    both_ways(|p| {
        let names = ["1", "2", "3", "4", "5"];
        p.seed(&names);
        names.iter().for_each(|name| p.a.write(name, "ours\n"));
        names.iter().for_each(|name| p.b.write_dated(name, "theirs\x1b[2J\n", 1_500_000_000.0));
        let shown = at_terminal(p.client(&[]), "what?\nd\nl\ns\nb\nR\n").gives(1);
        shown.says("Conflict 1 of 5").says("2017-07-1").says("5 B").says("-ours").says("+theirs\\u{1b}[2J");
        assert_eq!(["1", "3"].map(|name| p.b.read(name)), ["ours\n"; 2]);
        assert!(
            p.a.read("2") == "ours\n"
                && p.a.names().contains("3.conflict-")
                && p.a.read("5").starts_with("theirs")
        );
        at_terminal(p.client(&[]), "").gives(1);
    });
}

#[test]
fn confirm_and_a_guard_wait_for_a_yes() {
    both_ways(|p| {
        (0..60).for_each(|number| p.a.write(format!("d/{number}"), number.to_string()));
        at_terminal(p.client(&["--confirm"]), "n\n").gives(3).says("60 to export");
        p.sync(&["--confirm"]).gives(3).says("not confirmed");
        assert_eq!(p.b.names(), "");
        at_terminal(p.client(&["--confirm"]), "y\n").gives(0);
        for (answer, status, entries) in [("\n", 3, 61), ("m\n", 0, 61), ("y\n", 0, 0)] {
            if p.a.has("d") {
                p.a.remove("d");
            }
            at_terminal(p.client(&[]), answer).gives(status).says("would delete 60");
            assert_eq!(p.b.snapshot().len(), entries);
        }
    });
}

#[test]
fn confirm_holds_a_restore_and_an_undo_too() {
    both_ways(|p| {
        p.seed(&["f"]);
        p.a.remove("f");
        p.converge(&[]);
        for task in [&["--undo"][..], &["--restore", "f"], &["--restore", "f", "--to", &p.top.path("out")]] {
            at_terminal(p.client(&[task, &["--confirm"]].concat()), "n\n").gives(3).says("1 to restore");
        }
        assert!(!p.a.has("f") && !p.b.has("f") && !p.top.has("out"));
        at_terminal(p.client(&["--undo", "--confirm"]), "y\n").gives(0).says("1 restored");
    });
}

#[test]
fn a_guard_asks_before_the_conflicts_do() {
    let mut p = Pair::new(false);
    (0..60).for_each(|number| p.a.write(format!("d/{number}"), "x"));
    p.seed(&["f"]);
    p.a.remove("d");
    p.a.write("f", "ours");
    p.b.write("f", "theirs");
    at_terminal(p.client(&[]), "y\nl\n").gives(0);
    assert_eq!([p.b.names(), p.b.read("f")], ["f", "ours"]);
}

#[test]
fn colour_and_progress_are_for_terminals_only() {
    let mut p = Pair::new(false);
    p.a.write("f", noise(1, MIB));
    at_terminal(p.client(&["-d"]), "").says("\x1b[32mexport");
    let mut plain = p.client(&["-d"]);
    plain.env("NO_COLOR", "1");
    assert!(!at_terminal(plain, "").said.contains("\x1b[32m"));
    at_terminal(p.client(&["--bwlimit", "1M"]), "").gives(0).says("copying: ").says("of 1 files").says("/s");
    p.a.write("f", noise(2, MIB));
    assert!(!p.converge(&["--bwlimit", "1M"]).said.contains(['\r', '\x1b']));
}

#[test]
fn a_first_sync_of_two_full_folders_shows_its_plan_and_asks() {
    both_ways(|p| {
        p.a.write("note", "x");
        p.b.write("photo", "y");
        for flags in [&[][..], &["-q"], &["--watch"]] {
            at_terminal(p.client(flags), "\n").gives(3).says("photo").says("1 to import (2 B). Go on?");
        }
        assert_eq!([p.a.names(), p.b.names()], ["note", "photo"]);
        assert_eq!(at_terminal(p.client(&[]), "y\n").gives(0).said.matches("photo").count(), 1);
        p.b.write("later", "z");
        assert!(!at_terminal(p.client(&[]), "").gives(0).said.contains("Go on?"));
    });
}

#[test]
fn the_first_sync_is_asked_about_before_its_conflicts_and_not_when_told_so() {
    for (flags, typed, status) in [(&[][..], "y\nl\n", 0), (&["--yes"], "l\n", 0), (&["-batch"], "", 1)] {
        let mut p = Pair::new(false);
        ["both", "ours"].iter().for_each(|name| p.a.write(name, "ours"));
        p.b.write("both", "theirs");
        at_terminal(p.client(flags), typed).gives(status);
        assert_eq!([p.b.read("ours"), p.b.read("both")], ["ours", ["ours", "theirs"][status as usize]]);
    }
}

#[test]
fn lines_wrap_between_words_on_a_terminal_only_and_advice_comes_once() {
    let mut p = Pair::new(false);
    for name in ["one", "a name that is long enough to need a second line of a narrow window"] {
        p.a.write(name, "ours");
        p.b.write(name, "theirs");
    }
    for flags in [&["--batch"][..], &["--pair", "x"], &["-a"], &["--restore", "none"], &["--status"]] {
        let mut command = p.client(flags);
        command.env("NO_COLOR", "1");
        let (shown, piped) = (at_terminal_of(60, command, "").said, p.sync(flags).said);
        assert!(shown.lines().all(|line| line.len() <= 60 || !line.trim().contains(' ')), "{shown}");
        assert!(
            piped.split_whitespace().all(|word| shown.split_whitespace().any(|whole| whole == word)),
            "{shown}"
        );
    }
    let piped = p.sync(&[]).gives(1).says("of a narrow window  the two sides").said;
    assert_eq!(piped.matches("--conflict").count(), 1);
}

#[test]
fn short_help_fits_a_screen_and_starts_with_examples() {
    for program in [CLIENT, SERVER] {
        let help = Pair::new(false).run(program, &["-h"]).gives(0).out;
        assert!(
            help.starts_with("Examples:")
                && help.lines().count() <= 24
                && help.lines().all(|line| line.len() <= 80),
            "{help}"
        );
    }
}
