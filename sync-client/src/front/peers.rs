//! The answer to `--peers`.

use super::console::Console;
use crate::event::way::{Sighting, Via};
use serde_json::{Value, json};
use settings::{padded, width};
use state::text::harmless;

pub(super) fn json(sighting: &Sighting) -> Value {
    match sighting {
        Sighting::Named { name, key, relay, outcome } => json!({
            "op": "peer", "name": name, "key": key, "relay": relay,
            "via": outcome.as_ref().ok().map(|via| via.name()), "message": outcome.as_ref().err(),
        }),
        Sighting::Addressed { host, port, key } => {
            json!({"op": "server", "host": host, "port": port, "key": key})
        }
        Sighting::Stranger { name, addresses } => {
            json!({"op": "nearby", "name": name, "addresses": addresses.iter().map(ToString::to_string).collect::<Vec<_>>()})
        }
    }
}

/// Its name, and what there is to say of it.
fn row(sighting: &Sighting) -> [String; 2] {
    let row = match sighting {
        Sighting::Named { name, relay, outcome, .. } => {
            let how = match outcome {
                Ok(Via::Lan) => "via lan: on the local network".into(),
                Ok(Via::Direct) => "via direct: through a punched hole".into(),
                Ok(Via::Relay) => format!("via relay: through {}", relay.as_deref().unwrap_or_default()),
                Err(why) => why.clone(),
            };
            [name.clone(), how]
        }
        Sighting::Addressed { host, port, .. } => [format!("{host} {port}"), "by this host and port".into()],
        Sighting::Stranger { name, addresses } => {
            let address = addresses.first().map(|address| format!(" at {address}")).unwrap_or_default();
            [name.clone(), format!("nearby{address}, not paired by name")]
        }
    };
    row.map(|text| harmless(&text))
}

pub(super) fn text(console: &Console, sightings: &[Sighting]) {
    if sightings.iter().all(|sighting| matches!(sighting, Sighting::Stranger { .. })) {
        console.print("No server is paired. Pair with: sync-client --pair TOKEN --peer NAME DIR");
    }
    let rows: Vec<_> = sightings.iter().map(row).collect();
    let column = rows.iter().map(|[name, _]| width(name)).max().unwrap_or(0).min(24);
    for [name, text] in rows {
        console.print_hanging(format_args!("{}  {text}", padded(&name, column)), column + 2);
    }
}
