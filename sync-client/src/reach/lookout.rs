//! What a watch does beside its connection to a named server: looking whether a new one would be better.

use super::book::Book;
use super::named::own_key;
use super::search::Seeker;
use crate::context::Context;
use crate::event::way::Via;
use crate::job::Job;
use crate::target::Target;
use link::Channel;
use std::convert::Infallible;
use std::time::Duration;

/// How often a watch looks at the local network, and on which of those times one on the relay punches too.
const LOOK_EVERY: Duration = Duration::from_secs(8);
const PUNCH_EVERY: u64 = 3;
/// A server pings every 3 s. After this much silence it is looked for anew, and again after each pause.
const SUSPICIOUS: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_secs(1);

/// Does nothing unless the job is such a watch.
pub(super) async fn keep(context: &Context, job: &Job, channel: &Channel) -> Infallible {
    if let Target::Peer(name) = &job.target
        && job.watch
        && let (Ok(peer), Ok(key)) =
            (Book::load(&context.home).and_then(|book| book.get(name)), own_key(context, false))
    {
        let seeker = Seeker::new(context, &key, &peer, job.timeout);
        turn::race(end_if_dead(&seeker, channel), seek_better(&seeker, job)).await;
    }
    std::future::pending().await
}

/// When either side or its router gets a new address, the connection only falls silent. So does that of a busy
/// server, but it would not answer a new one first.
async fn end_if_dead(seeker: &Seeker<'_>, channel: &Channel) {
    loop {
        turn::until(|| turn::reached(channel.heard() + SUSPICIOUS)).await;
        let (heard, search) = (channel.heard(), async {
            while seeker.find().await.is_err() {
                turn::sleep(PAUSE).await;
            }
        });
        if turn::unless(turn::until(|| channel.heard() != heard), search).await.is_some()
            && channel.heard() == heard
        {
            let why = "the connection has fallen silent, but the server answers on a new one";
            channel.end_input(why);
            return channel.end_output(why);
        }
    }
}

/// Tells the watch when there is a better way. A punch can win at home too, where Wi-Fi delays multicast.
async fn seek_better(seeker: &Seeker<'_>, job: &Job) {
    let via = job.route.via.get();
    if via == Some(Via::Relay) || (via == Some(Via::Direct) && seeker.expects_announcement()) {
        for round in 0.. {
            turn::sleep(LOOK_EVERY).await;
            if seeker.does_without_relay(via == Some(Via::Relay) && round % PUNCH_EVERY == 0).await {
                break;
            }
        }
        job.route.has_better.set(true);
    }
    std::future::pending().await
}
