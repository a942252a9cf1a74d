//! The configuration file and `--status`.

use crate::harness::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

const CONFIG: &str = ".config/tlvsync/config.toml";

#[test]
fn a_profile_has_defaults_under_it_and_flags_over_it() {
    let mut p = Pair::new(true);
    p.serve();
    let text = format!(
        "\u{feff}[defaults]\r\nignore = ['*.log']\r\nconflict = 'local'\r\n\
         [profile.net]\r\nlocal = '../a'\r\nhost = '127.0.0.1'\r\nport = {}\r\n  dry_run = true \r\nignore = '*.tmp'\r\n\
         [profile.\"café\"]\r\nlocal = '../a'\r\nremote = '~/copy'\r\n",
        p.port
    );
    p.top.write("etc/my.toml", text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    ["f", "x.log", "x.tmp"].iter().for_each(|name| p.a.write(name, "ours"));
    p.b.write("f", "theirs");
    p.run(CLIENT, &["--config", "etc/my.toml", "--all"]).gives(0).says("net: Dry run").says("café: In sync");
    assert_eq!([Tree(p.home.at("copy")).names(), p.b.read("f")], ["f x.tmp", "theirs"]);
    p.run(
        CLIENT,
        &["--config", "etc/my.toml", "--profile", "net", "--dry-run=false", "--conflict", "remote"],
    )
    .gives(0);
    assert_eq!([p.b.names(), p.a.read("f")], ["f", "theirs"]);
    p.run(CLIENT, &["--config", "etc/my.toml", "--profile", "nope"]).gives(3).says("it has café, net");
}

#[test]
fn a_slip_stops_the_run_with_file_line_and_fix() {
    let p = Pair::new(false);
    p.a.write("f", "x");
    let slips = [
        ("ignor = ['f']", "did you mean `ignore`?"),
        ("ignore = ['[f']", "never closed"),
        ("ignore = [1]", "a list of texts"),
        ("watch = 'yes'", "must be true or false"),
        ("conflict = 'mine'", "possible values: ask, skip"),
        ("max-size = 'big'", "write a size like"),
        ("ignore = “f”", "use straight quotes"),
        ("conflict = newer", "write: conflict = \"newer\""),
        ("ignore = [*.o, tmp]", "write: ignore = [\"*.o\", \"tmp\"]"),
        ("watch = Yes", "write: watch = true"),
        ("merge = true", "give --merge on the command line"),
        ("exclude = ['f']", "did you mean `ignore`?"),
        ("local = 'twice'", "`local` is given twice"),
        ("[profiles.other]", "settings go under"),
    ];
    for (line, fix) in slips {
        p.home.write(CONFIG, format!("[profile.p]\nlocal = '~/../a'\nremote = '~/../b'\n{line}\n"));
        p.run(CLIENT, &["--profile", "p"]).gives(3).says("config.toml:4: ").says(fix);
    }
    assert_eq!(p.b.names(), "");
}

#[test]
fn one_pairs_trouble_stops_no_other_and_status_shows_each() {
    let p = Pair::new(false);
    let profile =
        |name: &str, remote: &str| format!("[profile.{name}]\nlocal = '~/../a'\nremote = '~/../{remote}'\n");
    p.home.write(CONFIG, [profile("broken", "no/disk"), profile("one", "b"), profile("two", "c")].concat());
    p.a.write("clash", "ours");
    p.b.write("clash", "theirs");
    let watch = p.spawn(p.command(CLIENT).args(["--all", "--watch"]));
    watch.wait_to_say("two: In sync");
    p.b.write("f", "x");
    wait_for("the file to pass through both pairs", || p.top.has("c/f"));
    let status = p.run(CLIENT, &["--status", "--json"]).gives(0).json();
    assert!(
        status[0]["last_error"].as_str().unwrap().contains("no/disk") && status[0]["last_sync"].is_null()
    );
    assert!(
        status[1]["conflict_paths"][0] == "clash" && status[2]["last_sync"].is_number() && status.len() == 3
    );
    p.run(CLIENT, &["--status"]).says("1 conflict: clash");
}

#[test]
fn a_port_beside_a_folder_is_a_slip_and_only_takes_a_tilde() {
    let p = Pair::new(false);
    p.home.write(CONFIG, "[profile.p]\nlocal = '~/n'\nremote = 'desk'\nport = 4210\n");
    p.run(CLIENT, &["--all"]).gives(3).says("config.toml:1: give either");
    ["n/in", "n/out"].iter().for_each(|name| p.home.write(name, "x"));
    p.home.write(CONFIG, "[profile.p]\nlocal = '~/n'\nremote = '~/../b'\nonly = ['~/n/in']\n");
    p.run(CLIENT, &["--all"]).gives(0);
    assert_eq!(p.b.names(), "in");
}

#[test]
fn the_systemd_unit_starts_a_profile_with_a_dash() {
    let p = Pair::new(false);
    p.home.write(CONFIG, "[profile.my-notes]\nlocal = '~/../a'\nremote = '~/../b'\n");
    let unit = include_str!("../../packaging/tlvsync@.service");
    let start = unit.lines().find(|line| line.starts_with("ExecStart=")).unwrap();
    let start = start.replace("%i", "my-notes").replace("%I", "my/notes");
    p.spawn(p.command(CLIENT).args(start.split(' ').skip(1))).wait_to_say("In sync");
}

#[test]
fn a_profile_is_found_under_the_name_that_systemd_makes_of_it() {
    let p = Pair::new(false);
    p.home.write(CONFIG, "[profile.'mon café']\nlocal = '~/../a'\nremote = '~/../b'\n");
    p.run(CLIENT, &["--profile", r"mon\x20caf\xc3\xa9"]).gives(0);
    p.run(CLIENT, &["--profile", r"mon\x2"]).gives(3);
}

#[test]
fn hooks_and_json_get_every_conflict_by_its_real_path() {
    let mut p = Pair::new(false);
    p.b = Tree(p.top.at(OsStr::from_bytes(b"back\\up\xff")));
    let odd = "a\\n\n\x1b\u{61c}";
    let numbers: Vec<_> = (0..1001).map(|number| number.to_string()).collect();
    for name in numbers.iter().map(OsStr::new).chain([odd.as_ref(), OsStr::from_bytes(b"z\xe9")]) {
        p.a.write(name, "ours");
        p.b.write(name, "theirs\n");
    }
    let hook = r#"cat "$TLVSYNC_REMOTE/$TLVSYNC_PATH" >> heard"#;
    assert!(!p.sync(&["--json", "--on-conflict", hook]).gives(1).out.contains('\u{61c}'));
    assert_eq!(p.top.read("heard").lines().count(), 1003);
    let status = &p.run(CLIENT, &["--status", "--json"]).gives(0).json()[0];
    assert_eq!(status["conflict_paths"][1001], odd);
    assert_eq!(status["conflict_paths_hex"][1002], "7ae9");
    assert_eq!(status["remote_hex"], state::text::hex(p.b.0.as_os_str().as_bytes()));
    assert!(status["local"] == p.a.path("") && status["local_hex"].is_null());
}
