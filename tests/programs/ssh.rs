//! `HOST:PATH`, through a real sshd and through a stand-in for it.

use crate::harness::*;
use std::net::{TcpListener, TcpStream};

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

#[test]
fn sync_history_and_watch_work_through_a_real_sshd() {
    let p = Pair::new(false);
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
        return skip("there is no usable sshd here");
    }
    if tool(&[&"sh", &"-c", &"getent passwd $(id -u) | grep -qE '(nologin|false)$'"]) {
        return skip("this user cannot log in");
    }
    let _sshd = p.spawn(p.command("/usr/sbin/sshd").args(["-Def", &p.top.path("sshd_config")]));
    wait_for("sshd", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let rsh = format!(
        "ssh -F none -p {port} -i user -oBatchMode=yes -oStrictHostKeyChecking=no -oUserKnownHostsFile=known"
    );
    let (server, target) = (format!("env HOME={top}/far {SERVER}"), format!("127.0.0.1:{top}/b"));
    let start = |flag| {
        p.spawn(p.command(CLIENT).args([flag, "--rsh", &rsh, "--server-command", &server, "a", &target]))
    };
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
