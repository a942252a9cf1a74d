//! Through NAT, and through a relay.

use super::lab::{CONE, Lab, RELAY, Routers, SYMMETRIC};
use crate::harness::*;

fn relay(lab: &Lab, flags: &[&str]) -> Running {
    lab.serve("hub", &[&["--json", "--relay", "4211"], flags].concat())
}

/// The bytes that the relay has logged for each server.
fn relayed(relay: &Running) -> std::collections::BTreeMap<String, u64> {
    let mut totals = std::collections::BTreeMap::new();
    for line in relay.out().lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok()) {
        if let Some(bytes) = line["bytes"].as_u64() {
            *totals.entry(line["server"].to_string()).or_default() += bytes;
        }
    }
    totals
}

#[test]
fn a_hole_is_punched_through_routers_that_drop_strays_or_reset_them() {
    for routers in [CONE, Routers { do_reset: true, ..CONE }] {
        let Some(lab) = Lab::internet(routers) else { return };
        let (relay, _server) = (relay(&lab, &[]), lab.serve_via(&["b", "0"]));
        lab.pair();
        // On a busy machine a start can be late.
        wait_for("a direct run", || lab.sync(&[]) == "direct");
        let watch = lab.start("laptop", CLIENT, &["--watch", "--peer", "desk", "a"]);
        watch.wait_to_say("(via direct)");
        drop(relay);
        lab.p.a.write("f", "x");
        wait_for("a run without the relay", || lab.p.b.read("f") == "x");
    }
}

#[test]
fn two_servers_share_a_relay_that_counts_their_bytes() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    let (relay, server, token) = (relay(&lab, &[]), lab.serve_via(&["b", "4210"]), lab.relay_token("hub"));
    lab.p.top.write("theirs/g", "y");
    lab.p.home.write("right/.config/tlvsync/token", format!("{token}\n"));
    lab.p.home.write(
        "right/.config/tlvsync/config.toml",
        format!("[server]\nvia = '{RELAY}'\nrelay-token-file = 'token'"),
    );
    let second = lab.serve("right", &["theirs", "4210"]);
    second.wait_to_say(": registered");
    let invitation = lab.start("right", SERVER, &["--invite", "laptop", "theirs"]).finish().gives(0).out;
    lab.p.a.write("up", noise(1, 3 * MIB));
    lab.p.b.write("down", noise(2, 2 * MIB));
    assert_eq!(lab.pair(), "relay");
    lab.client(&["--pair", &invitation, "--peer", "router", "c"]).gives(0).says("(via relay)");
    assert_eq!(lab.p.top.read("c/g"), "y");
    lab.client(&["--peers"])
        .gives(0)
        .says(&format!("desk    via relay: through {RELAY}"))
        .says("router  via relay");
    wait_for("the counts", || {
        let totals = relayed(&relay);
        totals.len() == 2 && totals.values().filter(|&&bytes| bytes > 5 * MIB as u64).count() == 1
    });
    let secret = &token[token.len() - 32..];
    assert!(
        [relay.said(), server.said(), second.said(), invitation].iter().all(|text| !text.contains(secret))
    );
}

#[test]
fn a_failure_names_each_way_and_a_revoked_client_is_told_so() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    let (relay, server) = (relay(&lab, &[]), lab.serve_via(&["--announce", "b", "0"]));
    let (token, run) = (lab.invite(&["b"]), || lab.client(&["--peer", "desk", "a"]).gives(3));
    lab.sync(&["--pair", &token]);
    lab.start("left", CLIENT, &["--pair", &token, "--peer", "desk", "c"])
        .finish()
        .gives(3)
        .says("used already");
    lab.start("desk", SERVER, &["--revoke", "laptop", "b"]).finish().gives(0);
    run().says("was revoked");
    drop(server);
    relay.wait_to_say("\"left\"");
    run()
        .says("Local network: the server was not heard")
        .says("Direct: not tried")
        .says(&format!("Relay {RELAY}: the server is not connected"));
    drop(relay);
    run().says("cannot connect: Connection refused");
    lab.p.home.remove("hub");
    let _other = self::relay(&lab, &[]);
    run().says("another key");
}

#[test]
fn a_wrong_relay_token_registers_nothing() {
    let Some(lab) = Lab::internet(CONE) else { return };
    let (relay, token) = (relay(&lab, &[]), lab.relay_token("hub"));
    let wrong = format!("{}{}", &token[..token.len() - 32], "0".repeat(32));
    let server = lab
        .p
        .spawn(lab.command("desk", SERVER, &["--via", RELAY, "b", "0"]).env("TLVSYNC_RELAY_TOKEN", wrong));
    server.wait_to_say("does not accept this relay token");
    lab.client(&["--pair", &lab.invite(&["b"]), "--peer", "desk", "a"]).gives(3).says("not connected");
    assert!(relay.said().contains("token is wrong") && !relay.said().contains("\"registered\""));
}

#[test]
fn a_watch_outlives_the_relay_and_new_addresses_and_moves_to_better_ways() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    let (relay, server) = (relay(&lab, &[]), lab.serve_via(&["--announce", "b", "0"]));
    lab.pair();
    let watch = lab.start("laptop", CLIENT, &["--watch", "--timeout", "600", "--peer", "desk", "a"]);
    let carries = |name: &str| {
        lab.p.b.write(name, "x");
        wait_for(name, || lab.p.a.read(name) == "x");
    };
    watch.wait_to_say("(via relay)");
    relay.signal(Signal::TERM);
    assert_eq!(relay.finish().gives(0).out.matches("\"relayed\"").count(), 3, "pairing, a run and the watch");
    let _relay = self::relay(&lab, &[]);
    carries("after a restart");
    lab.sh(
        "desk",
        "ip -4 address flush dev eth; ip address add 10.1.0.9/24 dev eth; ip route add default via 10.1.0.1",
    );
    server.wait_to_say("address has changed");
    carries("after a move");
    lab.sh(
        "left",
        "ip -4 address flush dev wan; ip address add 198.51.100.9/24 dev wan; ip route add default via 198.51.100.1",
    );
    carries("after the router's move");
    ["left", "right"].iter().for_each(|router| lab.translate(router, CONE));
    watch.wait_to_say("(via direct)");
    carries("through a hole");
    lab.cable(("laptop", "home"), ("desk", "home"));
    watch.wait_to_say("(via lan)");
}

#[test]
fn a_relay_is_learned_at_home_and_left_on_coming_home() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    lab.cable(("laptop", "home"), ("desk", "home"));
    let server = lab.serve("desk", &["--announce", "b", "0"]);
    assert_eq!(lab.pair(), "lan");
    drop(server);
    let (_relay, _server) = (relay(&lab, &[]), lab.serve_via(&["--announce", "b", "0"]));
    lab.sync(&["--dry-run"]);
    assert!(lab.client(&["--peers", "--json"]).gives(0).json()[0]["relay"].is_null());
    assert_eq!(lab.sync(&[]), "lan");
    lab.sh("laptop", "ip link delete dev home");
    let watch = lab.start("laptop", CLIENT, &["--watch", "--peer", "desk", "a"]);
    watch.wait_to_say("(via relay)");
    lab.cable(("laptop", "home"), ("desk", "home"));
    watch.wait_to_say("(via lan)");
}

#[test]
fn a_relay_over_ipv6_is_set_up_by_the_configuration() {
    let Some(lab) = Lab::cabled() else { return };
    lab.sh("laptop", "ip address add 2001:db8::2/64 dev eth");
    lab.sh("desk", "ip address add 2001:db8::3/64 dev eth");
    lab.p.home.write("desk/.config/tlvsync/config.toml", "[relay]\nport = 4211\nrelay-rate = '10M'");
    let _relay = lab.serve("desk", &["--relay"]);
    let mut command = lab.command("desk", SERVER, &["--via", "[2001:db8::3]:4211", "b", "0"]);
    let server = lab.p.spawn(command.env("TLVSYNC_RELAY_TOKEN", lab.relay_token("desk")));
    server.wait_to_say(": registered");
    lab.p.a.write("f", "x");
    lab.pair();
    wait_for("a direct run", || lab.sync(&[]) == "direct");
}

#[test]
fn a_slow_reader_holds_the_sender_back_and_a_limited_rate_loses_nothing() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    let (relay, _server) = (relay(&lab, &["--relay-rate", "8M"]), lab.serve_via(&["b", "0"]));
    lab.pair();
    lab.p.b.write("big", noise(3, 24 * MIB));
    assert_eq!(lab.sync(&["--bwlimit", "6M"]), "relay");
    let status = Tree(format!("/proc/{}", relay.child.id()).into()).read("status");
    let own: usize =
        status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    assert!(own < 8 * 1024, "the relay holds {own} KiB");
}

#[test]
fn a_watch_keeps_a_connection_on_which_one_tls_record_takes_long() {
    let Some(lab) = Lab::internet(SYMMETRIC) else { return };
    let (_relay, _server) = (relay(&lab, &["--relay-rate", "1K"]), lab.serve_via(&["b", "0"]));
    lab.pair();
    lab.p.b.write("f", noise(4, 15_000));
    let watch = lab.start("laptop", CLIENT, &["--watch", "--peer", "desk", "a"]);
    watch.wait_to_say("(via relay)");
    assert!(lab.p.a.has("f") && !watch.said().contains("fallen silent"));
}

#[test]
fn idle_connections_from_the_same_address_keep_no_client_out() {
    let Some(lab) = Lab::internet(CONE).filter(Lab::has_python) else { return };
    let (relay, _server) = (relay(&lab, &[]), lab.serve_via(&["b", "0"]));
    let script = "import socket, signal
held = [socket.create_connection(('192.0.2.1', 4211)) for _ in range(400)]
held[-1].recv(1), print('holding'), signal.pause()";
    let idler = lab.python("laptop", script, &[]);
    idler.wait_to_say("holding");
    lab.p.a.write("f", "x");
    lab.pair();
    assert!(relay.said().contains("it is the oldest"));
}

const IN_THE_CLEAR: &str = "TLVSYNC_TEST_IN_THE_CLEAR";

/// Our client never tries this, so the test plays that part itself, in a second run inside the namespace.
#[test]
fn a_relayed_caller_is_never_local_and_never_heard_in_the_clear() {
    if let Ok(token) = std::env::var(IN_THE_CLEAR) {
        return call_in_the_clear(&token.parse().unwrap());
    }
    let Some(lab) = Lab::home() else { return };
    let _relay = lab.serve("desk", &["--relay", "4211"]);
    let mut command = lab.command("desk", SERVER, &["--insecure", "--via", "127.0.0.1:4211", "b", "0"]);
    let server = lab.p.spawn(command.env("TLVSYNC_RELAY_TOKEN", lab.relay_token("desk")));
    server.wait_to_say(": registered");
    lab.run_this_test("desk", IN_THE_CLEAR, &lab.invite(&["b"]));
}

fn call_in_the_clear(invitation: &protocol::Invitation) {
    let (reactor, key) = (link::Reactor::new().unwrap(), link::tls::Key::from_seed(&[1; 32]).unwrap());
    let (token, directions) = (&invitation.token, invitation.directions.as_ref().unwrap());
    let at = directions.relay.as_ref().unwrap();
    let call = async |clue, secret| {
        relay::Call::place(&reactor, (&at.host, at.port, at.key), &key, (token.server, clue), secret).await
    };
    let test = async {
        // Knowing the key tells nothing, and knowing the clue gets no further than a refusal.
        assert!(call(&[0; 16], None).await.err().unwrap().text.contains("not connected"));
        assert_eq!(call(&directions.clue, None).await.err().unwrap().cause, state::Cause::Refused);
        for is_spliced in [true, false] {
            let call = call(&directions.clue, Some(&token.secret[..])).await.unwrap();
            let link = if is_spliced { call.splice().await } else { call.punch().await };
            let (socket, mut heard) = (link.unwrap().into_socket(), Vec::new());
            let mut requests = tlv::GREETING.to_vec();
            tlv::Message::ListRequest.encode(&mut requests);
            socket.send(&requests).await.unwrap();
            let mut room = [0; 100];
            while let Ok(count @ 1..) = socket.receive(&mut room).await {
                heard.extend(&room[..count]);
                assert!(tlv::GREETING.starts_with(&heard), "the server has answered: {heard:?}");
            }
        }
    };
    reactor.run(test).unwrap();
}
