//! Tests against a mock on loopback, and against SeaweedFS where `.ci/with-s3` has started it.

mod authority;
mod calls;
mod faults;
mod https;
mod listings;
mod mock;
mod parsers;
mod real;
mod settings;

use crate::Bucket;
use link::Reactor;
use state::{Cause, Problem};
use std::fmt::Debug;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

/// Longer than any test should wait.
const PATIENCE: Duration = Duration::from_secs(60);
const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret")];

/// An environment of just these variables. Of two with one name, the last counts.
fn environment(variables: &[(&str, &str)]) -> impl Fn(&str) -> Option<String> {
    move |name| variables.iter().rfind(|(own, _)| *own == name).map(|(_, value)| value.to_string())
}

/// How a test reaches its store.
struct Caller<'a> {
    endpoint: String,
    url: &'a str,
    timeout: Duration,
    rate: Option<u64>,
    variables: &'a [(&'a str, &'a str)],
}

impl Caller<'_> {
    fn of(endpoint: String) -> Self {
        Self { endpoint, url: "s3://box/v", timeout: PATIENCE, rate: None, variables: &[] }
    }

    fn open(&self, reactor: &Rc<Reactor>) -> Result<Bucket, Problem> {
        let variables = [&KEYS, self.variables, &[("AWS_ENDPOINT_URL", &self.endpoint)]].concat();
        let mut bucket =
            Bucket::with_environment(reactor, self.url, self.timeout, self.rate, &environment(&variables))?;
        bucket.client.first_pause = Duration::from_millis(1);
        Ok(bucket)
    }

    fn run<T>(&self, test: impl AsyncFnOnce(&Bucket) -> T) -> T {
        let reactor = Reactor::new().unwrap();
        let bucket = self.open(&reactor).unwrap();
        let result = reactor.run(async { turn::unless(turn::sleep(2 * PATIENCE), test(&bucket)).await });
        result.unwrap().expect("the test hangs")
    }
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, Problem>, cause: Cause, words: &str) {
    let problem = result.unwrap_err();
    assert!(
        problem.cause == cause && problem.text.contains(words),
        "{problem:?} is not {cause:?} with {words:?}"
    );
}

/// Bytes in which a shift would show.
fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

/// A folder that lasts as long as a test.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("tlvsync-s3-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Self(std::env::temp_dir().join(name))
    }

    /// Writes a file, and gives its path.
    fn write(&self, name: &str, text: &str) -> String {
        let path = self.0.join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, text).unwrap();
        path.to_str().unwrap().into()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
