//! What every store has to do, and how connections are shared.

use super::mock::{Mock, Play, error};
use super::{Caller, pattern};
use crate::Bucket;
use crate::pool::MAX_CONNECTIONS;
use std::cell::Cell;
use std::time::{Duration, Instant};
use storage::{Hash, MAX_OBJECT, Name, Range, Section, Storage};

/// A prefix with all that is easy to encode wrongly.
pub(super) const ODD_PREFIX: &str = "my notes/größe+100%25 &=?#~*'";

/// Every call, on a place that starts empty.
pub(super) async fn keeps_the_contract(bucket: &Bucket) {
    let bytes = pattern(300_000);
    let pack = Name::Pack(Hash::of(&bytes));
    assert_eq!(bucket.read(pack, Range::ALL).await, Ok(None));
    assert_eq!(bucket.list(Section::Packs, None).await, Ok(vec![]));
    assert_eq!(bucket.stranger().await, Ok(None));

    assert_eq!(bucket.create(pack, &bytes).await, Ok(true));
    assert_eq!(bucket.create(pack, b"other").await, Ok(false));
    assert!(bucket.read(pack, Range::ALL).await == Ok(Some(bytes.clone())));
    for (offset, length) in [(0, 1), (7, 100_000), (299_990, 50), (300_000, 1), (u64::MAX, 9)] {
        let expected = bytes.iter().copied().skip(offset as usize).take(length as usize).collect();
        assert!(bucket.read(pack, Range { offset, length }).await.unwrap() == Some(expected), "at {offset}");
    }
    assert_eq!(bucket.create(Name::Marker, b"").await, Ok(true));
    assert_eq!(bucket.read(Name::Marker, Range::ALL).await, Ok(Some(vec![])));

    let log: Vec<_> = (1..=7).map(|number| (Name::Log(number), number)).collect();
    for &(name, size) in log.iter().rev() {
        assert_eq!(bucket.create(name, &bytes[..size as usize]).await, Ok(true));
    }
    assert_eq!(bucket.list(Section::Log, None).await.unwrap(), log);
    assert_eq!(bucket.list(Section::Log, Some(Name::Log(2))).await.unwrap(), log[2..]);
    assert_eq!(bucket.list(Section::Log, Some(Name::Log(7))).await, Ok(vec![]));
    assert_eq!(bucket.list(Section::Packs, None).await, Ok(vec![(pack, 300_000)]));
    assert_eq!(bucket.stranger().await, Ok(None));

    for _ in 0..2 {
        assert_eq!(bucket.delete(pack).await, Ok(()));
    }
    assert_eq!(bucket.read(pack, Range::ALL).await, Ok(None));
    assert!(bucket.has_conditions());
}

/// The largest object goes there and back.
pub(super) async fn carries_the_largest_object(bucket: &Bucket) {
    let (name, bytes) = (Name::Pack(Hash::default()), pattern(MAX_OBJECT as usize));
    assert_eq!(bucket.create(name, &bytes).await, Ok(true));
    assert_eq!(bucket.create(name, &bytes).await, Ok(false));
    assert!(bucket.read(name, Range::ALL).await.unwrap() == Some(bytes));
}

/// Of many that create one name at once, one wins, and its bytes are the ones that stay.
pub(super) async fn has_one_winner(bucket: &Bucket) {
    let (name, winner, mut tasks) = (Name::Log(99), &Cell::new(None), turn::Tasks::default());
    for writer in 0..24 {
        tasks.add(async move {
            if bucket.create(name, &[writer]).await.unwrap() {
                assert_eq!(winner.replace(Some(writer)), None);
            }
        });
    }
    tasks.finish().await;
    assert_eq!(bucket.read(name, Range::ALL).await.unwrap(), Some(vec![winner.get().unwrap()]));
}

#[test]
fn every_call_works_over_one_connection() {
    let mock = Mock::new();
    let url = &format!("s3://box/{ODD_PREFIX}/");
    Caller { url, variables: &[("AWS_SESSION_TOKEN", "token")], ..mock.caller() }.run(keeps_the_contract);
    let state = mock.state();
    assert!(state.objects.contains_key(&format!("{ODD_PREFIX}/tlvsync-vault")));
    assert_eq!(state.connections, 1);
    for request in &state.seen {
        assert_eq!(request.headers["x-amz-security-token"], "token");
        assert!(request.headers["authorization"].contains("x-amz-date;x-amz-security-token, Signature="));
        assert!(!request.headers.keys().any(|name| name.contains("checksum")));
    }
}

#[test]
fn a_store_that_ignores_ranges_gives_the_same_bytes() {
    let mock = Mock::new();
    mock.state().ignores_ranges = true;
    Caller { url: "s3://box", ..mock.caller() }.run(keeps_the_contract);
}

#[test]
fn the_largest_object_fits() {
    Mock::new().caller().run(carries_the_largest_object);
}

#[test]
fn many_calls_share_a_few_connections() {
    let mock = Mock::new();
    mock.caller().run(has_one_winner);
    assert!((2..=MAX_CONNECTIONS).contains(&mock.state().connections));
}

#[test]
fn calls_that_are_given_up_leave_nothing_behind() {
    let mock = Mock::new();
    mock.play(vec![Play::Stall; 2 * MAX_CONNECTIONS]);
    mock.caller().run(async |bucket| {
        for count in 1..=2 * MAX_CONNECTIONS {
            assert_eq!(turn::unless(mock.has_seen(count), bucket.create(Name::Marker, b"x")).await, None);
        }
        assert_eq!(bucket.read(Name::Marker, Range::ALL).await, Ok(None));
    });
}

#[test]
fn ignored_conditions_show_when_a_name_is_created_twice() {
    let mock = Mock::new();
    mock.state().ignores_conditions = true;
    mock.caller().run(async |bucket| {
        for _ in 0..2 {
            assert_eq!(bucket.create(Name::Marker, b"x").await, Ok(true));
        }
    });
}

#[test]
fn a_store_without_conditions_is_asked_before_each_write() {
    let mock = Mock::new();
    mock.say([error(501, "NotImplemented", "")]);
    mock.caller().run(async |bucket| {
        assert_eq!(bucket.create(Name::Log(1), b"first").await, Ok(true));
        assert!(!bucket.has_conditions());
        assert_eq!(bucket.create(Name::Log(1), b"second").await, Ok(false));
    });
    let state = mock.state();
    assert!(state.seen.iter().map(|request| &request.method).eq(["PUT", "GET", "PUT", "GET"]));
    assert!(!state.seen[2].headers.contains_key("if-none-match"));
    assert!(state.objects.values().eq([b"first"]));
}

#[test]
fn the_rate_holds_for_all_connections_together_and_is_no_silence() {
    let (mock, bytes) = (Mock::new(), pattern(150_000));
    let least = Duration::from_millis(1400);
    Caller { rate: Some(200_000), timeout: least, ..mock.caller() }.run(async |bucket| {
        let (one, two, start) = (Name::Log(1), Name::Log(2), Instant::now());
        turn::both(bucket.create(one, &bytes), bucket.create(two, &bytes)).await.unwrap();
        assert!(start.elapsed() > least);
        let start = Instant::now();
        turn::both(bucket.read(one, Range::ALL), bucket.read(two, Range::ALL)).await.unwrap();
        assert!(start.elapsed() > least);
    });
}

#[test]
fn a_watch_looks_every_fifteen_seconds() {
    let bucket = Mock::new().caller().open(&link::Reactor::new().unwrap()).unwrap();
    let start = turn::now();
    assert_eq!(turn::complete(bucket.await_commit(0)), Some(Ok(())));
    assert_eq!(turn::now() - start, Duration::from_secs(15));
}
