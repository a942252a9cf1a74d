//! The configuration file and `--status`.

use crate::harness::*;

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
