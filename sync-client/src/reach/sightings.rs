//! `--peers`: who is paired, and who is nearby.

use super::book::{self, Book};
use super::named::own_key;
use super::search::Seeker;
use crate::context::Context;
use crate::event::way::Sighting;
use nearby::{Neighbour, Search};
use state::{Cause, Problem};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

const LISTENING_TIME: Duration = Duration::from_millis(1200);
const MAX_NEIGHBOURS: usize = 200;

/// Connects to all named servers at once, so that what is listed is what a sync would find.
pub(crate) async fn sightings(context: &Context, timeout: Duration) -> Result<Vec<Sighting>, Problem> {
    let (book, addressed) = (Book::load(&context.home)?, book::open(&context.home, "servers")?);
    let (named, mut neighbours) = (RefCell::new(BTreeMap::new()), BTreeMap::new());
    let mut tasks = turn::Tasks::default();
    for (name, peer) in book.all() {
        let (named, key) = (&named, own_key(context, false)?);
        tasks.add(async move {
            let found = Seeker::new(context, &key, &peer, timeout).find().await;
            let outcome = found.map(|found| found.via).map_err(|problem| match problem.cause {
                Cause::Refused => "refused: this client was revoked".into(),
                _ => format!("not reached: {problem}"),
            });
            let relay =
                peer.directions.and_then(|directions| directions.relay).map(|relay| relay.to_string());
            named.borrow_mut().insert(
                name,
                Sighting::Named { name: name.into(), key: peer.key.to_string(), relay, outcome },
            );
        });
    }
    tasks
        .add(async { _ = turn::unless(turn::sleep(LISTENING_TIME), listen(context, &mut neighbours)).await });
    turn::unless(turn::until(turn::stopping), tasks.finish()).await.ok_or_else(Problem::stopped)?;
    drop(tasks);
    let addressed = addressed.notes().iter().filter_map(|(name, key)| {
        let (host, port) = name.rsplit_once(' ')?;
        Some(Sighting::Addressed { host: host.into(), port: port.parse().ok()?, key: key.clone() })
    });
    let clues: Vec<_> = book.all().filter_map(|(_, peer)| peer.clue()).collect();
    let strangers =
        neighbours.into_values().filter(|neighbour| !clues.iter().any(|clue| neighbour.fits(clue)));
    let strangers = strangers.map(|Neighbour { name, addresses, .. }| Sighting::Stranger { name, addresses });
    Ok(named.take().into_values().chain(addressed).chain(strangers).collect())
}

async fn listen(context: &Context, neighbours: &mut BTreeMap<String, Neighbour>) {
    let Ok(mut search) = Search::new(&context.reactor) else { return };
    while neighbours.len() < MAX_NEIGHBOURS {
        let neighbour = search.next().await;
        neighbours.entry(neighbour.name.clone()).or_insert(neighbour);
    }
}
