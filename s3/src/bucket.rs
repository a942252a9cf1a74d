//! The calls of a storage, as requests to a bucket.

use crate::address::Location;
use crate::client::{Client, FIRST_PAUSE, Failure, GaveUp, Request};
use crate::connection::Limits;
use crate::listing::{MAX_PAGE, Page, Progress};
use crate::pace::Pace;
use crate::pool::Pool;
use crate::refusal::quote;
use crate::settings::{Environment, Settings};
use link::Reactor;
use state::text::harmless;
use state::{Cause, Problem};
use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;
use storage::{MAX_OBJECT, Name, Range, Reply, Section, Storage};

/// How often a watch looks for commits. Each look is a request that may be paid for.
const POLL: Duration = Duration::from_secs(15);
/// Among so many objects of a vault, the search for a stranger ends.
const ENOUGH_SEEN: usize = 3000;

/// The objects under one prefix of an S3 bucket.
pub struct Bucket {
    location: Location,
    pub(crate) client: Client,
    has_conditions: Cell<bool>,
}

impl Bucket {
    /// The place `s3://BUCKET[/PREFIX]`, reached as the `AWS_*` variables and the profile say. `timeout`
    /// limits silence, and `rate` the bytes a second each way. Nothing is sent before the first call.
    pub fn new(
        reactor: &Rc<Reactor>,
        url: &str,
        timeout: Duration,
        rate: Option<u64>,
    ) -> Result<Self, Problem> {
        Self::with_environment(reactor, url, timeout, rate, &|name| std::env::var(name).ok())
    }

    pub(crate) fn with_environment(
        reactor: &Rc<Reactor>,
        url: &str,
        timeout: Duration,
        rate: Option<u64>,
        environment: Environment<'_>,
    ) -> Result<Self, Problem> {
        let location = Location::parse(url)?;
        let settings = Settings::load(environment, &location)?;
        let limits = Limits { silence: timeout, sending: Pace::new(rate), receiving: Pace::new(rate) };
        let pool = Pool::new(reactor, settings.root.clone(), settings.ca_bundle.as_deref(), limits)?;
        let client = Client { settings, pool, first_pause: FIRST_PAUSE };
        Ok(Self { location, client, has_conditions: Cell::new(true) })
    }

    /// The endpoint, the bucket and the prefix in one spelling, such as `https://host/bucket/prefix`.
    pub fn place(&self) -> String {
        format!("{}/{}", self.client.settings.service, self.path())
    }

    fn path(&self) -> String {
        format!("{}/{}", self.location.bucket, self.location.prefix).trim_end_matches('/').into()
    }

    fn request(&self, method: &'static str, name: Name) -> Request<'static> {
        Request { method, key: Some(format!("{}{name}", self.location.prefix)), ..Request::default() }
    }

    fn explain(&self, gave_up: GaveUp) -> Problem {
        match gave_up.failure {
            Failure::Fault(fault) => fault.into(),
            Failure::Refusal(refusal) => {
                refusal.explain(&self.location.bucket, &self.client.settings.region, jiff::Timestamp::now())
            }
        }
    }

    /// Only `Lost` tells the caller that the object may be there after all.
    fn explain_write(&self, gave_up: GaveUp) -> Problem {
        let (in_doubt, problem) = (gave_up.in_doubt, self.explain(gave_up));
        if in_doubt && problem.cause != Cause::Stopped {
            Problem { cause: Cause::Lost, ..problem }
        } else {
            problem
        }
    }

    fn reply<'a, T>(
        &'a self,
        attempt: &'static str,
        what: impl Display + 'a,
        work: impl Future<Output = Result<T, Problem>> + 'a,
    ) -> Reply<'a, T> {
        Box::pin(async move {
            work.await.map_err(|problem| match problem.cause {
                Cause::Stopped => problem,
                _ => {
                    problem.during(format_args!("cannot {attempt} {what} in s3://{}", harmless(&self.path())))
                }
            })
        })
    }

    async fn put(&self, name: Name, bytes: &[u8]) -> Result<bool, Problem> {
        if bytes.len() as u64 > MAX_OBJECT {
            return Err(Problem::failed("the object is too large"));
        }
        let mut request = Request { body: Some(bytes), ..self.request("PUT", name) };
        if self.has_conditions.get() {
            request.headers.push(("if-none-match", "*".into()));
            match self.client.call(&request).await {
                Ok(_) => return Ok(true),
                Err(gave_up) if gave_up.status() == Some(412) => return Ok(false),
                Err(gave_up) if gave_up.status() == Some(501) => self.has_conditions.set(false),
                Err(gave_up) => return Err(self.explain_write(gave_up)),
            }
            request.headers.clear();
        }
        // Not HEAD, whose reply has no body to tell a missing object from a missing bucket.
        if self.get(name, Range { offset: 0, length: 1 }).await?.is_some() {
            return Ok(false);
        }
        self.client.call(&request).await.map(|_| true).map_err(|gave_up| self.explain_write(gave_up))
    }

    async fn get(&self, name: Name, range: Range) -> Result<Option<Vec<u8>>, Problem> {
        // No object reaches so far, and some stores take larger numbers for a mistake.
        let range = Range { offset: range.offset.min(MAX_OBJECT), length: range.length.clamp(1, MAX_OBJECT) };
        let end = range.offset + range.length;
        let request = Request {
            headers: vec![("range", format!("bytes={}-{}", range.offset, end - 1))],
            // A store that ignores the range starts at the object's first byte.
            limit: end.min(MAX_OBJECT) as usize,
            ..self.request("GET", name)
        };
        match self.client.call(&request).await {
            Ok(reply) => Ok(Some(reply.into_range(range)?)),
            Err(gave_up) if gave_up.status() == Some(416) => Ok(Some(Vec::new())),
            Err(gave_up) if gave_up.is_absence() => Ok(None),
            Err(gave_up) => Err(self.explain(gave_up)),
        }
    }

    /// The next page of the keys that start with `folder`.
    async fn page(
        &self,
        folder: &str,
        after: Option<Name>,
        progress: &mut Progress,
    ) -> Result<Page, Problem> {
        let prefix = &self.location.prefix;
        let mut query = vec![("list-type", "2".into()), ("prefix", format!("{prefix}{folder}"))];
        match &progress.token {
            Some(token) => query.push(("continuation-token", token.clone())),
            None => query.extend(after.map(|after| ("start-after", format!("{prefix}{after}")))),
        }
        let request = Request { method: "GET", query, limit: MAX_PAGE, ..Request::default() };
        let reply = self.client.call(&request).await.map_err(|gave_up| self.explain(gave_up))?;
        let page = Page::parse(&reply.body, prefix)?;
        turn::spend(reply.body.len() as u64 / 100).await;
        progress.advance(&page)?;
        Ok(page)
    }

    async fn list_section(&self, section: Section, after: Option<Name>) -> Result<Vec<(Name, u64)>, Problem> {
        let folder = format!("{}/", section.folder());
        let start = after.filter(|after| after.section() == Some(section));
        let is_wanted = |name: &Name| name.section() == Some(section) && Some(*name) > after;
        let (mut objects, mut progress) = (Vec::new(), Progress::default());
        loop {
            let page = self.page(&folder, start, &mut progress).await?;
            let named = |(key, size): &(String, u64)| Some((Name::parse(key).filter(is_wanted)?, *size));
            objects.extend(page.objects.iter().filter_map(named));
            if page.next.is_none() {
                objects.sort_unstable();
                objects.dedup_by_key(|(name, _)| *name);
                return Ok(objects);
            }
        }
    }

    async fn find_stranger(&self) -> Result<Option<String>, Problem> {
        // Consoles make an empty object to show a folder.
        let is_folder = |key: &str, size| size == 0 && (key.is_empty() || key.ends_with('/'));
        let is_strange = |(key, size): &&(String, u64)| Name::parse(key).is_none() && !is_folder(key, *size);
        let (mut seen, mut progress) = (0, Progress::default());
        loop {
            let page = self.page("", None, &mut progress).await?;
            let stranger = page.objects.iter().find(is_strange).map(|(key, _)| quote(key));
            seen += page.objects.len();
            if stranger.is_some() || page.next.is_none() || seen >= ENOUGH_SEEN {
                return Ok(stranger);
            }
        }
    }
}

impl Storage for Bucket {
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool> {
        self.reply("write", name, self.put(name, bytes))
    }

    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>> {
        self.reply("read", name, self.get(name, range))
    }

    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>> {
        self.reply("list", section.folder(), self.list_section(section, after))
    }

    fn delete(&self, name: Name) -> Reply<'_, ()> {
        self.reply("delete", name, async move {
            match self.client.call(&self.request("DELETE", name)).await {
                Err(gave_up) if !gave_up.is_absence() => Err(self.explain_write(gave_up)),
                _ => Ok(()),
            }
        })
    }

    fn stranger(&self) -> Reply<'_, Option<String>> {
        self.reply("list", "the objects", self.find_stranger())
    }

    fn has_conditions(&self) -> bool {
        self.has_conditions.get()
    }

    fn await_commit(&self, _last: u64) -> Reply<'_, ()> {
        Box::pin(async {
            turn::sleep(POLL).await;
            Ok(())
        })
    }
}
