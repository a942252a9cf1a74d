//! Stores that are busy, broken, or say no.

use super::mock::{Mock, Play, error, http};
use super::{Caller, assert_fails, pattern};
use crate::client::MAX_TRIES;
use jiff::{SignedDuration, Timestamp};
use state::{Cause, Problem};
use std::time::{Duration, Instant};
use storage::{Name, Range, Section, Storage};

const NAME: Name = Name::Log(1);

#[test]
fn what_may_pass_is_tried_again() {
    let mock = Mock::new();
    let mut passing =
        [409, 429, 500, 502, 503, 504].map(|status| Play::Say(http(status, "", "busy"))).to_vec();
    passing.extend([error(200, "InternalError", ""), error(400, "RequestTimeout", "")].map(Play::Say));
    passing.extend(
        [&b""[..], b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"].map(|cut| Play::SayLast(cut.into())),
    );
    mock.caller().run(async |bucket| {
        for play in passing {
            mock.play([play, Play::Fair].into_iter().cycle().take(8));
            assert_eq!(bucket.create(NAME, b"bytes").await, Ok(true));
            assert_eq!(bucket.read(NAME, Range::ALL).await, Ok(Some(b"bytes".into())));
            assert_eq!(bucket.list(Section::Log, None).await, Ok(vec![(NAME, 5)]));
            assert_eq!(bucket.delete(NAME).await, Ok(()));
            assert_eq!(mock.requests(), 8);
        }
    });
}

#[test]
fn a_store_that_stays_busy_is_given_up() {
    let mock = Mock::new();
    mock.say(vec![error(503, "SlowDown", ""); 100]);
    assert_fails(mock.caller().run(async |bucket| bucket.delete(NAME).await), Cause::Lost, "SlowDown");
    assert_eq!(mock.requests(), MAX_TRIES as usize);
}

#[test]
fn a_stop_ends_a_pause_and_a_silence() {
    for play in [Play::Say(http(429, "Retry-After: 999\r\n", "")), Play::Stall] {
        let (mock, start) = (Mock::new(), Instant::now());
        mock.play([play]);
        let stop = async {
            mock.has_seen(1).await;
            turn::set_stopping(true);
            Ok(())
        };
        let result = mock.caller().run(async |bucket| turn::both(bucket.delete(NAME), stop).await);
        turn::set_stopping(false);
        assert_eq!(result, Err(Problem::stopped()));
        assert!(start.elapsed() < Duration::from_secs(15) && mock.requests() == 1);
    }
}

#[test]
fn a_lost_reply_is_never_taken_for_a_write_that_did_not_happen() {
    let mock = Mock::new();
    mock.caller().run(async |bucket| {
        mock.play([Play::LoseReply]);
        assert_eq!(bucket.create(NAME, b"mine").await, Ok(false));
        assert_eq!(bucket.read(NAME, Range::ALL).await, Ok(Some(b"mine".into())));
        mock.play([Play::LoseReply, Play::Say(error(400, "ExpiredToken", ""))]);
        assert_fails(bucket.create(Name::Log(2), b"mine").await, Cause::Lost, "expired");
        mock.say([b"nonsense\r\n".into()]);
        assert_fails(bucket.create(Name::Log(3), b"mine").await, Cause::Lost, "not HTTP");
        mock.say([http(200, "", "<html>Please log in")]);
        assert_fails(bucket.create(Name::Log(3), b"mine").await, Cause::Lost, "does not confirm");
    });
}

#[test]
fn silence_and_a_closed_port_are_a_lost_connection() {
    let mock = Mock::new();
    mock.play(vec![Play::Stall; 9]);
    let impatient = Caller { timeout: Duration::from_millis(100), ..mock.caller() };
    assert_fails(impatient.run(async |bucket| bucket.delete(NAME).await), Cause::Lost, "has not answered");

    // The near end of a connection keeps its port from others, and nothing listens on it.
    let held = std::net::TcpStream::connect(("127.0.0.1", mock.port)).unwrap();
    let closed = Caller::of(format!("http://{}", held.local_addr().unwrap()));
    assert_fails(closed.run(async |bucket| bucket.delete(NAME).await), Cause::Lost, "cannot be reached");
}

#[test]
fn a_refusal_in_the_middle_of_a_body_is_heard() {
    let (mock, bytes) = (Mock::new(), pattern(24 << 20));
    mock.caller().run(async |bucket| {
        mock.play(vec![Play::Interrupt(error(403, "AccessDenied", "")); 9]);
        assert_fails(bucket.create(NAME, &bytes).await, Cause::Refused, "denied");
        mock.play(vec![Play::Interrupt(error(412, "PreconditionFailed", "")); 9]);
        assert_eq!(bucket.create(NAME, &bytes).await, Ok(false));
        mock.play(vec![Play::Interrupt(http(200, "", "")); 9]);
        assert_fails(bucket.create(NAME, &bytes).await, Cause::Lost, "before it has had the whole");
    });
}

#[test]
fn each_refusal_names_its_cause_and_none_is_absence() {
    let later = Timestamp::now() + SignedDuration::from_hours(3);
    let date = format!("Date: {}\r\n", later.strftime("%a, %d %b %Y %H:%M:%S GMT"));
    let earlier = format!("<ServerTime>{}</ServerTime>", later - SignedDuration::from_hours(99));
    let cases = [
        (error(403, "InvalidAccessKeyId", ""), Cause::Refused, "check AWS_ACCESS_KEY_ID"),
        (error(403, "SignatureDoesNotMatch", ""), Cause::Refused, "does not accept the credentials"),
        (error(400, "ExpiredToken", ""), Cause::Refused, "renew AWS_SESSION_TOKEN"),
        (error(403, "AccessDenied", ""), Cause::Refused, "access to the bucket box is denied"),
        (error(403, "NoSuchKey", ""), Cause::Refused, "denied"),
        (error(404, "NoSuchBucket", ""), Cause::Refused, "there is no bucket box"),
        (http(404, "", "<html>nothing here"), Cause::Failed, "not that of an S3 service"),
        (error(403, "QuotaExceeded", ""), Cause::Full, "make room"),
        (error(403, "AccessDenied", "<Message>storage cap exceeded</Message>"), Cause::Full, "quota"),
        (error(507, "XMinioStorageFull", ""), Cause::Full, "full"),
        (http(301, "x-amz-bucket-region: eu-west-2\r\n", ""), Cause::Failed, "set AWS_REGION=eu-west-2"),
        (
            error(400, "AuthorizationHeaderMalformed", "<Region>eu-1</Region>"),
            Cause::Failed,
            "AWS_REGION=eu-1",
        ),
        (http(307, "Location: /elsewhere\r\n", ""), Cause::Failed, "points elsewhere"),
        (http(403, &date, ""), Cause::Failed, "clock is 3 hours behind the store's"),
        (error(403, "RequestTimeTooSkewed", &earlier), Cause::Failed, "clock is 4 days ahead of the store's"),
    ];
    let mock = Mock::new();
    mock.caller().run(async |bucket| {
        for (reply, cause, words) in cases {
            mock.say(vec![reply; 5]);
            assert_fails(bucket.read(NAME, Range::ALL).await, cause, words);
            assert_fails(bucket.create(NAME, b"x").await, cause, words);
            assert_fails(bucket.list(Section::Log, None).await, cause, words);
            assert_fails(bucket.delete(NAME).await, cause, words);
            assert_fails(bucket.stranger().await, cause, words);
        }
    });
}

#[test]
fn a_stores_words_are_short_and_cannot_steer_a_terminal() {
    let mock = Mock::new();
    mock.say([error(400, "Odd", &format!("<Message>&#27;[2J{}</Message>", "é".repeat(9000)))]);
    let text = mock.caller().run(async |bucket| bucket.delete(NAME).await).unwrap_err().text;
    assert!(text.len() < 600 && text.contains("Odd") && !text.contains('\x1b'), "{text}");
}

#[test]
fn a_body_that_may_not_be_the_whole_range_is_an_error() {
    let ranged = |range: &str, body| http(206, &format!("Content-Range: bytes {range}\r\n"), body);
    let mock = Mock::new();
    mock.caller().run(async |bucket| {
        for reply in [
            ranged("0-3/9", "abcd"),
            ranged("2-4/9", "cde"),
            ranged("2-5/9", "cde"),
            ranged("2-5/9", "cdefg"),
            ranged("2-3/*", "cd"),
            http(206, "", "cdef"),
            http(204, "", ""),
            b"HTTP/1.1 200 OK\r\n\r\nabc".into(),
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n".into(),
        ] {
            mock.play(vec![Play::SayLast(reply.clone()); 99]);
            let result = bucket.read(NAME, Range { offset: 2, length: 4 }).await;
            assert!(result.is_err(), "{}", String::from_utf8_lossy(&reply));
        }
    });
}
