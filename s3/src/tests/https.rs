//! TLS, with an authority of the test's own.

use super::authority::Authority;
use super::calls::{carries_the_largest_object, keeps_the_contract};
use super::mock::{Mock, Play, error};
use super::{Caller, Scratch, assert_fails, pattern};
use crate::Bucket;
use rustls::version::{TLS12, TLS13};
use state::Cause;
use storage::{Name, Storage};

fn trusting<T>(authority: &Authority, mock: &Mock, test: impl AsyncFnOnce(&Bucket) -> T) -> T {
    let scratch = Scratch::new();
    let variables = &[("AWS_CA_BUNDLE", &*scratch.write("ca.pem", &authority.pem()))];
    Caller { variables, ..Caller::of(format!("https://localhost:{}", mock.port)) }.run(test)
}

#[test]
fn every_call_works_over_tls_1_2_and_1_3() {
    let authority = Authority::new("own");
    for version in [&TLS12, &TLS13] {
        let mock = Mock::start(Some(authority.server("localhost", version)));
        trusting(&authority, &mock, keeps_the_contract);
        assert_eq!(mock.state().connections, 1);
        assert_eq!(mock.state().server_name.as_deref(), Some("localhost"));
    }
}

#[test]
fn long_bodies_and_early_refusals_get_through_tls() {
    let authority = Authority::new("own");
    let mock = Mock::start(Some(authority.server("localhost", &TLS13)));
    trusting(&authority, &mock, async |bucket| {
        carries_the_largest_object(bucket).await;
        mock.play(vec![Play::Interrupt(error(403, "QuotaExceeded", "")); 9]);
        assert_fails(bucket.create(Name::Marker, &pattern(24 << 20)).await, Cause::Full, "quota");
    });
}

#[test]
fn an_unknown_authority_and_a_wrong_name_get_no_request() {
    let authority = Authority::new("own");
    for (server, words) in [
        (Authority::new("other").server("localhost", &TLS13), "unknown authority"),
        (Authority::new("own").server("localhost", &TLS13), "cannot be trusted"),
        (authority.server("store.test", &TLS13), "for another host"),
    ] {
        let mock = Mock::start(Some(server));
        let result = trusting(&authority, &mock, async |bucket| bucket.delete(Name::Marker).await);
        assert_fails(result, Cause::Refused, words);
        assert_eq!(mock.requests(), 0);
    }
}

#[test]
fn a_bundle_without_a_certificate_is_refused() {
    let scratch = Scratch::new();
    let variables = &[("AWS_CA_BUNDLE", &*scratch.write("ca.pem", "nothing"))];
    let opened =
        Caller { variables, ..Caller::of("https://localhost".into()) }.open(&link::Reactor::new().unwrap());
    assert_fails(opened.map(drop), Cause::Failed, "holds no certificate");
}
