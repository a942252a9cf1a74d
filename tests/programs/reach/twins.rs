//! Two folders on one machine. Their servers hold one key, yet a name must never lead to the wrong one.

use super::lab::Lab;
use crate::harness::*;

/// Has the server of `other` running, and the client paired with it as `second`.
fn with_other() -> Option<(Lab, Running)> {
    let lab = Lab::home()?;
    lab.p.top.write("other/theirs", "x");
    lab.p.a.write("private", "y");
    let server = lab.serve("desk", &["--announce", "other", "4211"]);
    lab.client(&["--pair", &lab.invite(&["other"]), "--peer", "second", "c"]).gives(0);
    Some((lab, server))
}

#[track_caller]
fn assert_apart(lab: &Lab) {
    assert!(!lab.p.top.has("other/private") && !lab.p.a.has("theirs"));
}

#[test]
fn an_announcement_that_leads_to_the_other_server_merges_nothing() {
    let Some((lab, _other)) = with_other() else { return };
    if !tool(&[&"nft", &"--version"]) {
        return skip("needs nftables");
    }
    let _server = lab.serve("desk", &["--announce", "b", "4210"]);
    lab.pair();
    lab.sh(
        "desk",
        "nft 'add table ip t; add chain ip t in { type nat hook prerouting priority -100; }'
         nft 'add rule ip t in tcp dport 4210 redirect to 4211'",
    );
    lab.client(&["--peer", "desk", "a"]).gives(3).says("the server of another folder");
    lab.client(&["--peers"]).gives(0).says("desk    not reached");
    assert_apart(&lab);
}

#[test]
fn a_short_token_finds_its_own_server() {
    let Some((lab, _other)) = with_other() else { return };
    let short = lab.invite(&["b"]);
    assert!(short.starts_with("tlvsync1-"));
    // The other has answered by the time that the right one starts.
    lab.client(&["--pair", &short, "--peer", "desk", "a"]).gives(3).says("tried 10.1.0.3:4211");
    let server = lab.serve("desk", &["--announce", "b", "4210"]);
    assert_eq!(lab.sync(&["--pair", &short]), "lan");
    drop(server);
    lab.client(&["--peer", "desk", "a"]).gives(3).says("was not heard");
    assert_apart(&lab);
}

#[test]
fn a_name_is_not_moved_to_a_server_that_knows_the_client_already() {
    let Some((lab, _other)) = with_other() else { return };
    let _server = lab.serve("desk", &["--announce", "b", "4210"]);
    lab.pair();
    lab.client(&["--pair", &lab.invite(&["other"]), "--peer", "desk", "a"]).gives(3).says("another name");
    assert_eq!(lab.pair(), "lan");
    assert_apart(&lab);
}

#[test]
fn the_share_that_is_left_does_not_stand_in_for_a_revoked_one() {
    let Some((lab, server)) = with_other() else { return };
    drop(server);
    let shares =
        ["b", "other"].map(|name| format!("[share.{name}]\npath = '{}'\n", lab.p.top.folder(name).path("")));
    lab.p.home.write("desk/.config/tlvsync/config.toml", shares.concat());
    let _server = lab.serve("desk", &["--announce", "4210"]);
    lab.sync(&["--pair", &lab.invite(&["--share", "b"]), "--share", "b"]);
    lab.start("desk", SERVER, &["--revoke", "laptop", "--share", "b"]).finish().gives(0);
    lab.client(&["--peer", "desk", "a"]).gives(3).says("revoked from the folder");
    lab.client(&["--peer", "desk", "--list"]).gives(0).says("other");
    lab.client(&["--peer", "desk", "--share", "other", "c"]).gives(0);
    assert_apart(&lab);
}
