//! Mistakes that are caught before anything is sent.

use super::lab::Lab;
use crate::harness::*;

#[test]
fn slips_are_named_and_no_relay_token_is_repeated() {
    let Some(lab) = Lab::home() else { return };
    let server = |words: &[&str]| lab.start("desk", SERVER, words).finish().gives(3);
    server(&["--via", "hub", "b", "0"]).says("HOST:PORT");
    server(&["--via", "2001:db8::1:4211", "b", "0"]).says("HOST:PORT");
    server(&["--via", "10.1.0.2:4211", "b", "0"]).says("TLVSYNC_RELAY_TOKEN");
    server(&["--relay", "4211", "b"]).says("cannot be used with");
    server(&["--relay"]).says("which port?");
    server(&["--relay-rate", "1M", "b", "0"]).says("needs --relay");
    let token = lab.relay_token("desk");
    assert_eq!(token, lab.relay_token("desk"));
    let cut = &token[..token.len() - 1];
    let mut command = lab.command("desk", SERVER, &["--via", "10.1.0.2:4211", "b", "0"]);
    let ran =
        lab.p.spawn(command.env("TLVSYNC_RELAY_TOKEN", cut)).finish().gives(3).says("no whole relay token");
    let misplaced = server(&["--via", "10.1.0.2:4211", "--relay-token-file", &token, "b", "0"]);
    assert!(!ran.said.contains(cut) && !misplaced.said.contains(cut));

    lab.client(&["--peer", "desk", "a", "b"]).gives(3).says("just the local folder");
    lab.client(&["--peer", "desk:4210", "a"]).gives(3).says("your own name");
    lab.client(&["--watch", "--peer", "desk", "a"]).gives(3).says("--pair TOKEN --peer desk");
    let long = lab.invite(&["--announce", "b"]);
    lab.client(&["--pair", &long[..long.len() - 2], "--peer", "desk", "a"]).gives(3).says("cut short");

    lab.p.home.write("desk/.config/tlvsync/config.toml", "[share.b]\npath = '~'\nannounce = true");
    server(&["0"]).says("belongs under [server]");
    lab.p
        .home
        .write("laptop/.config/tlvsync/config.toml", "[profile.x]\nlocal = '~'\npeer = 'desk'\nport = 1");
    lab.client(&["x"]).gives(3).says("no `remote`, `host` or `port`");
}
