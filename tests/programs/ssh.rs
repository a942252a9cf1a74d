//! `HOST:PATH`, through a real sshd and through a stand-in for it.

use crate::harness::*;
use rustix::process::{Pid, kill_process_group};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

/// A remote shell that runs its command here, after `login`.
fn stand_in(p: &Pair, login: &str) -> String {
    p.top.write("rsh", format!("printf '%s' \"$1\" > host; shift; {login}\nexec sh -c \"$*\""));
    "sh rsh".into()
}

#[test]
fn a_host_and_a_path_stay_data() {
    let p = Pair::new(false);
    p.a.write("f", "x");
    for path in ["it's $(touch pwned); \"here\"", "--help", "~user *"] {
        let target = format!("me@a host;'x:{path}");
        p.run(CLIENT, &["--rsh", &stand_in(&p, ""), "--server-command", SERVER, "a", &target]).gives(0);
        assert_eq!([p.top.read(format!("{path}/f")), p.top.read("host")], ["x", "me@a host;'x"]);
    }
    p.run(CLIENT, &["--rsh", &stand_in(&p, ""), "--", "a", "-oProxyCommand=touch pwned:b"])
        .gives(3)
        .says("cannot start with a dash");
    assert!(!p.top.has("pwned"));
}

#[test]
fn a_missing_program_and_a_talkative_login_are_named() {
    let p = Pair::new(false);
    let sync = |login, server| {
        p.run(CLIENT, &["--rsh", &stand_in(&p, login), "--server-command", server, "a", "host:b"]).gives(3)
    };
    sync("", "no-such-server").says("no-such-server was not found on host");
    sync("echo Welcome back", SERVER).says("Welcome back").says("login script");
    sync("exit 255", SERVER).says("could not log in to host");
}

/// A private sshd, and the `--rsh` that logs in to it. `None` if the test is skipped.
fn sshd(p: &Pair) -> Option<(Running, String)> {
    let keys = ["host", "user"]
        .iter()
        .all(|name| tool(&[&"ssh-keygen", &"-qted25519", &"-N", &"", &"-f", &p.top.at(name)]));
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let top = p.top.path("");
    let settings = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {top}/host\nAuthorizedKeysFile {top}/user.pub\nStrictModes no\nPidFile none\n"
    );
    p.top.write("sshd_config", settings);
    if !keys || !tool(&[&"/usr/sbin/sshd", &"-tf", &p.top.at("sshd_config")]) {
        skip("there is no usable sshd here");
        return None;
    }
    if tool(&[&"sh", &"-c", &"getent passwd $(id -u) | grep -qE '(nologin|false)$'"]) {
        skip("this user cannot log in");
        return None;
    }
    let sshd = p.spawn(p.command("/usr/sbin/sshd").args(["-Def", &p.top.path("sshd_config")]));
    wait_for("sshd", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let rsh = format!("ssh -F none -p {port} -i user -oStrictHostKeyChecking=no -oUserKnownHostsFile=known");
    Some((sshd, rsh))
}

fn over_ssh(p: &Pair, rsh: &str) -> [String; 6] {
    let top = p.top.path("");
    let (server, target) = (format!("env HOME={top}/far {SERVER}"), format!("127.0.0.1:{top}/b"));
    ["--rsh", rsh, "--server-command", &server, "a", &target].map(String::from)
}

#[test]
fn sync_history_and_watch_work_through_a_real_sshd() {
    let p = Pair::new(false);
    let Some((_sshd, rsh)) = sshd(&p) else { return };
    let start = |flag| p.spawn(p.command(CLIENT).arg(flag).args(over_ssh(&p, &rsh)));
    p.a.write("f", "precious");
    start("-q").finish().gives(0);
    p.a.remove("f");
    start("-q").finish().gives(0);
    start("--undo").finish().gives(0);
    assert_eq!(p.a.read("f"), "precious");
    let watch = start("--watch");
    watch.wait_to_say("In sync");
    p.b.write("g", "x");
    wait_for("the change", || p.a.has("g"));
}

#[test]
fn a_path_survives_any_login_shell() {
    for shell in ["sh", "bash", "zsh", "fish", "tcsh"] {
        if !tool(&[&shell, &"-c", &"true"]) {
            skip(&format!("there is no {shell} here"));
            continue;
        }
        let p = Pair::new(false);
        p.a.write("f", "x");
        p.top.write("rsh", format!("shift; cd; exec {shell} -c \"$*\""));
        for name in [r"a\\b\", r"it\'s", "wow!x !!", "\"$x\" `y` {a,b} é*", "two\nlines\\n!'%s\n"] {
            let target = format!("host:~//{name}");
            p.run(CLIENT, &["--rsh", "sh rsh", "--server-command", SERVER, "a", &target]).gives(0);
            assert_eq!(p.home.read(format!("{name}/f")), "x", "{name:?} in {shell}");
        }
    }
}

#[test]
fn no_output_is_lost_in_a_pipe_that_does_not_block() {
    let mut p = Pair::new(false);
    (0..1500).for_each(|number| p.a.write(format!("{number:0100}"), ""));
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, true).unwrap();
    let mut client = p.client(&["--json", "--dry-run"]).stdout(writer).stderr(Stdio::null()).spawn().unwrap();
    let process = Tree(format!("/proc/{}", client.id()).into());
    wait_for("the client to meet the full pipe", || {
        rustix::io::ioctl_fionread(&reader).unwrap() > 0 && !process.read("stat").contains(") R ")
    });
    let mut out = String::new();
    reader.read_to_string(&mut out).unwrap();
    assert!(client.wait().unwrap().success());
    assert_eq!(out.matches(r#""op":"export""#).count(), 1500);
}

#[test]
fn ctrl_c_to_the_whole_group_records_what_was_finished() {
    let p = Pair::new(false);
    let Some((_sshd, rsh)) = sshd(&p) else { return };
    let start = |flag| p.spawn(p.command(CLIENT).arg(flag).args(over_ssh(&p, &rsh)).process_group(0));
    start("-q").finish().gives(0);
    (0..200).for_each(|number| p.a.write(format!("{number:03}"), noise(number, 20_000)));
    let run = start("--bwlimit=500K");
    wait_for("some files to arrive", || p.b.entries().len() > 20);
    kill_process_group(Pid::from_child(&run.child), Signal::INT).unwrap();
    run.finish();
    assert!(p.b.has("000") && !p.b.has("199"));
    p.a.write("000", "edited since");
    start("-q").finish().gives(0);
}

#[test]
fn ssh_can_ask_for_a_passphrase_and_ctrl_c_there_leaves_the_terminal_sane() {
    let p = Pair::new(false);
    let Some((_sshd, rsh)) = sshd(&p) else { return };
    assert!(tool(&[&"ssh-keygen", &"-qp", &"-P", &"", &"-N", &"sesame", &"-f", &p.top.at("user")]));
    p.top.write("wrapper", format!("{rsh} \"$@\"; exit $?"));
    for (rsh, typed, status) in [(&*rsh, "sesame\n", 0), (&rsh, "\x03", 3), ("sh wrapper", "\x03", 3)] {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = std::fs::File::from(openpt(flags).unwrap());
        let terminal = unlockpt(&keyboard).and_then(|()| ioctl_tiocgptpeer(&keyboard, flags)).unwrap();
        let mut command = p.command("setsid");
        command.args(["--ctty", CLIENT]).args(over_ssh(&p, rsh)).stdin(terminal.try_clone().unwrap());
        let run = p.spawn(&mut command);
        let echoes = || tcgetattr(&terminal).unwrap().local_modes.contains(LocalModes::ECHO);
        wait_for("the prompt", || !echoes() && rustix::io::ioctl_fionread(&keyboard).unwrap() > 0);
        keyboard.write_all(typed.as_bytes()).unwrap();
        run.finish().gives(status);
        assert!(echoes());
    }
}
