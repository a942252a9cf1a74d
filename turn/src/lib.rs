//! Taking turns on one thread.
//!
//! Protocol logic and long disk work are `async fn`s, used only as state machines that the compiler
//! writes. There is no runtime and no waker. A driver (the mio loop, or a test) calls [`take`] on
//! one top task until it reports that nothing moved, and only then sleeps. Any task that resumes
//! marks the turn as moved, so whatever it changed is seen by all others: no wake-up can be lost.
//!
//! Time is an argument of [`take`]. Nothing here reads a clock or does I/O.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static MOVED: Cell<bool> = const { Cell::new(false) };
    static ALARM: Cell<Option<Duration>> = const { Cell::new(None) };
    static SPENT: Cell<u64> = const { Cell::new(0) };
    static SLICE: Cell<u64> = const { Cell::new(2000) };
    static STOPPING: Cell<bool> = const { Cell::new(false) };
}

/// How a turn ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Turn<T> {
    /// The task has ended with this value.
    Finished(T),
    /// There is more to do at once.
    Moved,
    /// Nothing will move before outside input, or the time given.
    Idle(Option<Duration>),
}

/// Gives `task` one turn. `now` is the time since any fixed start.
pub fn take<T>(task: Pin<&mut (impl Future<Output = T> + ?Sized)>, now: Duration) -> Turn<T> {
    NOW.set(now);
    MOVED.set(false);
    ALARM.set(None);
    match task.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => Turn::Finished(value),
        Poll::Pending if MOVED.get() => Turn::Moved,
        Poll::Pending => Turn::Idle(ALARM.get()),
    }
}

/// Runs a task that needs no outside input, skipping its waits. `None` if it can never finish.
pub fn complete<T>(task: impl Future<Output = T>) -> Option<T> {
    let (mut task, mut time) = (pin!(task), now());
    loop {
        match take(task.as_mut(), time) {
            Turn::Finished(value) => return Some(value),
            Turn::Moved => {}
            Turn::Idle(alarm) => time = alarm?,
        }
    }
}

/// Runs a task that only ever pauses, without letting others in. For clean-up in a `Drop`.
pub fn at_once<T>(task: impl Future<Output = T>) -> T {
    let mut task = pin!(task);
    loop {
        if let Poll::Ready(value) = task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return value;
        }
    }
}

/// The time at which this turn began.
pub fn now() -> Duration {
    NOW.get()
}

/// Whether the user has asked the process to stop.
pub fn stopping() -> bool {
    STOPPING.get()
}

/// Called by the driver when a signal comes.
pub fn set_stopping(stopping: bool) {
    STOPPING.set(stopping);
}

/// Sets how much a task may [`spend`] in one turn. Small slices make tests interleave more.
pub fn set_slice(microseconds: u64) {
    SLICE.set(microseconds);
    SPENT.set(0);
}

/// Accounts for work of roughly this length, and lets the other tasks run once a slice is used up.
/// The estimate, unlike a clock, makes a run repeatable.
pub async fn spend(microseconds: u64) {
    SPENT.set(SPENT.get() + microseconds);
    if SPENT.get() >= SLICE.get() {
        SPENT.set(0);
        pause().await;
    }
}

/// [`spend`] for reading, hashing or writing so many bytes.
pub async fn spend_bytes(count: usize) {
    spend(2 + count as u64 / 500).await;
}

/// Lets every other task have a turn.
pub async fn pause() {
    let mut paused = false;
    poll_fn(|_| {
        MOVED.set(true);
        if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Waits until `check` yields a value. It is called in every turn, so it must be cheap.
pub async fn wait<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let value = poll_fn(|_| check().map_or(Poll::Pending, Poll::Ready)).await;
    MOVED.set(true);
    value
}

/// [`wait`] for a plain condition.
pub async fn until(mut holds: impl FnMut() -> bool) {
    wait(|| holds().then_some(())).await;
}

/// Whether `deadline` has come. If not, there will be a turn when it does.
pub fn reached(deadline: Duration) -> bool {
    if now() < deadline {
        ALARM.set(Some(ALARM.get().map_or(deadline, |alarm| alarm.min(deadline))));
    }
    now() >= deadline
}

/// Waits for `span`.
pub async fn sleep(span: Duration) {
    let deadline = now() + span;
    until(|| reached(deadline)).await;
}

// The combinators box their tasks. Inline, each level of nesting would double the size of a future.

/// Runs both, and gives the result of the first to finish. The other is dropped.
pub fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> impl Future<Output = T> {
    let (mut first, mut second) = (Box::pin(first), Box::pin(second));
    poll_fn(move |context| match first.as_mut().poll(context) {
        Poll::Pending => second.as_mut().poll(context),
        ready => ready,
    })
}

/// Runs `task`, unless `interruption` comes first.
pub fn unless<T>(
    interruption: impl Future<Output = ()>,
    task: impl Future<Output = T>,
) -> impl Future<Output = Option<T>> {
    let (mut task, mut interruption) = (Box::pin(task), Box::pin(interruption));
    poll_fn(move |context| match task.as_mut().poll(context) {
        Poll::Pending => interruption.as_mut().poll(context).map(|()| None),
        ready => ready.map(Some),
    })
}

/// Runs `task`, to which the process looks as if it were [`stopping`] whenever `condition` holds.
pub fn stopping_if<T>(
    mut condition: impl FnMut() -> bool,
    task: impl Future<Output = T>,
) -> impl Future<Output = T> {
    let mut task = Box::pin(task);
    poll_fn(move |context| {
        let outer = STOPPING.replace(condition() || stopping());
        let result = task.as_mut().poll(context);
        STOPPING.set(outer);
        result
    })
}

/// Runs both to their end, or to the first error.
pub fn both<A, B, E>(
    first: impl Future<Output = Result<A, E>>,
    second: impl Future<Output = Result<B, E>>,
) -> impl Future<Output = Result<(A, B), E>> {
    let (mut first, mut second) = (Box::pin(first), Box::pin(second));
    let mut results = (None, None);
    poll_fn(move |context| {
        if results.0.is_none()
            && let Poll::Ready(value) = first.as_mut().poll(context)?
        {
            results.0 = Some(value);
        }
        if results.1.is_none()
            && let Poll::Ready(value) = second.as_mut().poll(context)?
        {
            results.1 = Some(value);
        }
        match std::mem::take(&mut results) {
            (Some(a), Some(b)) => return Poll::Ready(Ok((a, b))),
            unfinished => results = unfinished,
        }
        Poll::Pending
    })
}

/// Any number of tasks that run side by side.
#[derive(Default)]
pub struct Tasks<'a>(Vec<Pin<Box<dyn Future<Output = ()> + 'a>>>);

impl<'a> Tasks<'a> {
    /// Adds a task, which starts in the next turn.
    pub fn add(&mut self, task: impl Future<Output = ()> + 'a) {
        self.0.push(Box::pin(task));
    }

    /// How many have not finished.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Gives each task its turn, and drops those that finish.
    pub fn advance(&mut self) {
        let mut context = Context::from_waker(Waker::noop());
        self.0.retain_mut(|task| task.as_mut().poll(&mut context).is_pending());
    }

    /// Runs all to their end.
    pub async fn finish(&mut self) {
        until(|| {
            self.advance();
            self.0.is_empty()
        })
        .await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    #[test]
    fn long_work_lets_others_in() {
        let log = RefCell::new(String::new());
        let work = async |letter| {
            for _ in 0..3 {
                log.borrow_mut().push(letter);
                spend(2000).await;
            }
            Ok::<(), ()>(())
        };
        assert_eq!(complete(both(work('a'), work('b'))), Some(Ok(((), ()))));
        assert_eq!(*log.borrow(), "ababab");
    }

    #[test]
    fn a_change_by_a_later_task_reaches_an_earlier_one() {
        let flag = Cell::new(false);
        let mut tasks = Tasks::default();
        tasks.add(until(|| flag.get()));
        tasks.add(async {
            sleep(Duration::from_secs(5)).await;
            flag.set(true);
        });
        assert_eq!(complete(tasks.finish()), Some(()));
        assert_eq!(now(), Duration::from_secs(5));
    }

    #[test]
    fn a_waiting_task_lets_the_driver_sleep_until_the_first_alarm() {
        let task = pin!(race(sleep(Duration::from_secs(9)), sleep(Duration::from_secs(2))));
        assert_eq!(take(task, Duration::ZERO), Turn::Idle(Some(Duration::from_secs(2))));
        assert_eq!(complete(until(|| false)), None);
    }
}
