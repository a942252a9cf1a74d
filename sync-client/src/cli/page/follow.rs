//! The state of all pairs for the page's first screen, printed anew whenever it changes. Inotify tells
//! of the records, and each watch of itself.

use super::own;
use crate::cli::args::Args;
use crate::cli::resolve;
use crate::context::Context;
use crate::control::place::{self, Card};
use crate::front::status::store_as_json;
use crate::tasks::standing::{Watched, standing, watch_of};
use crate::tasks::status::{self, PairStatus};
use crate::tasks::{recent, record};
use link::Socket;
use replica::Store;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use serde_json::{Value, json};
use settings::Config;
use state::text::printable;
use state::{Digest, Problem};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::Read;
use std::time::Duration;

/// How many conflicts of a pair the first screen names.
const NAMED: usize = 20;
/// Changes that come this close together are told as one.
const REST: Duration = Duration::from_millis(50);
/// How often the records are read where inotify cannot be had.
const POLL: Duration = Duration::from_secs(2);

/// The watches that are being followed, by name and process. `None` until one has first answered.
type Followed = RefCell<BTreeMap<(String, u64), Option<Watched>>>;

pub(super) async fn follow(context: &Context, args: &Args) -> Result<Infallible, Problem> {
    let (followed, has_news) = (&Followed::default(), &Cell::new(false));
    let inotify = inotify::init(CreateFlags::CLOEXEC).ok();
    let mut inotify = inotify.and_then(|inotify| Socket::new(&context.reactor, inotify).ok());
    let (mut calls, mut told) = (turn::Tasks::default(), Value::Null);
    loop {
        let is_heard = inotify.as_ref().is_some_and(|inotify| listen(inotify, &context.home, args));
        let next_look = (!is_heard).then(|| turn::now() + POLL);
        for card in Card::all(&context.home) {
            let key = (card.name.clone(), card.process);
            if !followed.borrow().contains_key(&key) {
                followed.borrow_mut().insert(key.clone(), None);
                calls.add(async move {
                    let note = |watch| {
                        followed.borrow_mut().insert(key.clone(), Some(watch));
                        has_news.set(true);
                    };
                    Watched::follow(context, &card, note).await;
                    followed.borrow_mut().remove(&key);
                    has_news.set(true);
                });
            }
        }
        let mut records = None;
        loop {
            let answered = || {
                calls.advance();
                followed.borrow().values().cloned().collect::<Option<Vec<_>>>()
            };
            let watches = turn::wait(answered).await;
            has_news.set(false);
            let state = records.get_or_insert_with(|| Records::read(context, args, &watches)).with(&watches);
            if state != told {
                settings::say(&state);
                told = state;
            }
            turn::sleep(REST).await;
            let news = turn::wait(|| {
                calls.advance();
                let has_event = |inotify: &mut Socket| inotify.read(&mut [0; 4096]).is_ok();
                let mut is_stale = next_look.is_some_and(turn::reached);
                while inotify.as_mut().is_some_and(has_event) {
                    is_stale = true;
                }
                (is_stale || has_news.get()).then_some(is_stale)
            });
            if news.await {
                break;
            }
        }
    }
}

/// Watches the configuration file, and the folders of the records and of the watches. False if a change
/// could go unheard.
fn listen(inotify: &Socket, home: &Store, args: &Args) -> bool {
    let events = WatchFlags::CREATE
        | WatchFlags::DELETE
        | WatchFlags::MOVED_TO
        | WatchFlags::MOVE_SELF
        | WatchFlags::ATTRIB
        | WatchFlags::MODIFY;
    let add = |path: &std::path::Path| inotify::add_watch(inotify, path, events).is_ok();
    // One that cannot be read is being edited, and one that is not there has no profiles to show.
    let Ok(config) = Config::load(args.config.as_deref()) else { return false };
    add(&config.path);
    [status::folder(home), place::folder(home)].iter().all(|top| {
        top.create().is_ok()
            && add(&top.path)
            && std::fs::read_dir(&top.path)
                .is_ok_and(|inside| inside.flatten().all(|entry| add(&entry.path())))
    })
}

/// What is stored of each pair.
struct Records {
    pairs: Vec<(PairStatus, Value)>,
    error: Option<Problem>,
}

impl Records {
    fn read(context: &Context, args: &Args, watches: &[Watched]) -> Self {
        let profiles = resolve::profiles(args);
        let cards = watches.iter().map(|watch| &watch.card);
        let pairs = status::read_with(&context.home, profiles.as_deref().unwrap_or_default(), cards);
        let error = pairs.as_ref().err().cloned().or(profiles.err());
        let described = |pair| {
            let object = describe(&context.home, &pair, args);
            (pair, object)
        };
        Self { pairs: pairs.unwrap_or_default().into_iter().map(described).collect(), error }
    }

    fn with(&self, watches: &[Watched]) -> Value {
        let live = |(pair, object): &(PairStatus, Value)| {
            let mut object = object.clone();
            object["watch"] = json!(watch_of(pair, watches).map(|watch| watch.state.to_json()));
            object
        };
        let home = std::env::home_dir().map(|home| printable(home.as_os_str().as_encoded_bytes()));
        let pairs: Vec<_> = self.pairs.iter().map(live).collect();
        json!({"pairs": pairs, "home": home, "error": self.error.as_ref().map(|problem| &problem.text)})
    }
}

fn describe(home: &Store, pair: &PairStatus, args: &Args) -> Value {
    let (notes, mut roots) = (&pair.notes, pair.roots());
    let own = own::recipe(pair, args).and_then(|recipe| Ok((own::job(home, pair, &recipe)?, recipe)));
    // The sides and the profile are named as in the runs that the page starts.
    if own.as_ref().is_ok_and(|(job, _)| status::roots(job)[0] == roots[1]) {
        roots.reverse();
    }
    let profile = own.as_ref().map_or(notes.get("profile"), |(job, _)| job.profile.as_ref());
    let (own, obstacle) = (own.as_ref().ok(), own.as_ref().err().map(|problem| &problem.text));
    let flags: Option<Vec<_>> =
        own.map(|(_, recipe)| recipe.flags.iter().map(|flag| printable(flag.as_encoded_bytes())).collect());
    let (open, names) = record::conflicts(notes);
    json!({
        "id": pair.id(), "local": roots[0], "remote": roots[1], "profile": profile, "flags": flags,
        "course": own.map(|(job, _)| own::course(job)), "options": own.map(|(job, recipe)| own::token(job, recipe)),
        "obstacle": obstacle,
        "last_sync": pair.synced.map(|time| time.unix()), "error": notes.get("error"), "guard": notes.get(record::GUARD),
        "conflicts": open, "conflict_paths": names[..names.len().min(NAMED)],
        "conflicts_token": Digest::of(names.join("\n").as_bytes()).to_string(),
        "recent": recent::read(&pair.store).unwrap_or_default(),
        "stores": standing(home, pair, &[]).stores.iter().map(store_as_json).collect::<Vec<_>>(),
    })
}
