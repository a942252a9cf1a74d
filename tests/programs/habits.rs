//! What people bring along from rsync, Unison, cron and their mail program.

use crate::harness::*;

const CONFIG: &str = ".config/tlvsync/config.toml";

#[test]
fn the_options_of_other_tools_work_or_name_ours() {
    let mut p = Pair::new(false);
    ["f", "x.o"].iter().for_each(|name| p.a.write(name, "x"));
    p.sync(&["-n"]).gives(0).says("2 to export");
    p.sync(&["--exclude", "*.o", "-batch", "--progress"]).gives(0).says("only on a terminal");
    let habits: [(&[&str], &str); 7] = [
        (&["-avz"], "--direction push"),
        (&["--delete"], "--mirror"),
        (&["-prefer", "newer"], "--conflict newer"),
        (&["-ignore", "Name *.o"], "--ignore '*.o'"),
        (&["-e", "ssh"], "--rsh"),
        (&["--exclude-from=list"], ".syncignore"),
        (&["-watch"], "two dashes: --watch"),
    ];
    for (flags, ours) in habits {
        p.sync(flags).gives(3).says(ours);
    }
    p.run(CLIENT, &["a", "ssh://me@desk:2222/notes"]).gives(3).says("me@desk:notes").says("ssh -p 2222");
    assert_eq!(p.b.names(), "f");
}

#[test]
fn a_bare_name_is_a_profile_unless_it_can_be_a_root() {
    let p = Pair::new(false);
    p.home.write(CONFIG, "[profile.notes]\nlocal = '~/../a'\nremote = '~/../b'\n");
    p.a.write("f", "x");
    p.run(CLIENT, &["notes"]).gives(0);
    p.a.remove("f");
    p.run(CLIENT, &["notes"]).gives(0).says("1 deleted");
    p.run(CLIENT, &["--history", "notes"]).gives(0).says("deleted");
    p.run(CLIENT, &["--history", "f", "notes"]).gives(0).says("deleted");
    p.run(CLIENT, &["--undo", "notes"]).gives(0);
    p.run(CLIENT, &["ntoes"]).gives(3).says("it has notes");
    p.run(CLIENT, &["a", "notes"]).gives(0);
    assert_eq!([p.b.read("f"), p.top.read("notes/f")], ["x", "x"]);
    p.run(CLIENT, &["--direction", "push", "--mirror", "notes"]).gives(3).says("both a folder and a profile");
    p.run(CLIENT, &["--history", "f", "notes"]).gives(0).says("deleted");
    p.run(CLIENT, &["-ignorecase", "a", "b"]).gives(3).says("no option -ignorecase");
}

#[test]
fn a_quiet_run_says_only_what_is_new() {
    both_ways(|p| {
        p.seed(&["f"]);
        assert!(tool(&[&"mkfifo", &p.b.at("pipe")]));
        p.sync(&[]).gives(0).says("pipe");
        p.sync(&["-q"]).gives(0).says("pipe");
        assert_eq!(p.sync(&["-q"]).gives(0).said, "");
        p.a.write("f", "ours");
        p.b.write("f", "theirs");
        p.sync(&[]).gives(1).says("pipe").says("changed on both sides");
        p.sync(&["-q"]).gives(1).says("changed on both sides");
        assert_eq!(p.sync(&["-q"]).gives(1).said, "");
        assert_eq!(p.sync(&["-q", "--json"]).gives(1).ops(), "conflict f");
        p.sync(&["--conflict", "local"]).gives(0);
        p.a.write("f", "ours again");
        p.b.write("f", "theirs again");
        p.sync(&["-q"]).gives(1).says("changed on both sides");
    });
}

#[test]
fn a_token_survives_quotes_and_wrapping() {
    let mut p = Pair::new(true);
    let manglings: [fn(&str, &str) -> Vec<String>; 3] = [
        |start, end| vec![format!("“{start}\r\n> {end}”.")],
        |start, end| vec![format!("'{start}{end}'").to_uppercase()],
        |start, end| vec![start.into(), end.into()],
    ];
    for mangle in manglings {
        let invited =
            p.run(SERVER, &["--invite", "laptop", "--expires", "6m", "b"]).says("expires in 6 minutes");
        let (start, end) = invited.out.trim().split_at(70);
        p.sync(&["--pair", start]).gives(3).says("cut short");
        let words = mangle(start, end);
        let flags: Vec<_> = ["--pair"].into_iter().chain(words.iter().map(String::as_str)).collect();
        p.sync(&flags).gives(0).says("paired with");
    }
}

#[test]
fn a_number_that_could_mean_two_things_is_refused() {
    let mut p = Pair::new(false);
    p.run(SERVER, &["--invite", "laptop", "--expires", "6M", "b"]).gives(3).says("minutes or months");
    for flag in ["--max-size", "--bwlimit", "--history-size"] {
        p.sync(&[flag, "1.000"]).gives(3).says("thousands");
    }
    p.sync(&["--max-size", "1.250G", "--timeout", "9.500"]).gives(0);
    p.sync(&["--history-days", "6M"]).gives(3).says("number of days");
}
