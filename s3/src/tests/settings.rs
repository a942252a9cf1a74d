//! Variables, profiles and URLs. Nothing here makes a connection.

use super::{Caller, KEYS, Scratch, assert_fails, environment};
use crate::address::Location;
use crate::settings::Settings;
use state::{Cause, Problem};

fn load(url: &str, variables: &[(&str, &str)]) -> Result<Settings, Problem> {
    Settings::load(&environment(variables), &Location::parse(url)?)
}

fn root(url: &str, variables: &[(&str, &str)]) -> Result<String, Problem> {
    load(url, &[&KEYS, variables].concat()).map(|settings| settings.root.to_string())
}

#[test]
fn the_bucket_goes_in_the_host_only_where_that_is_sure_to_work() {
    let (region, custom) = (("AWS_DEFAULT_REGION", "eu-west-1"), |url| ("AWS_ENDPOINT_URL", url));
    for (url, variable, expected) in [
        ("s3://box", region, "https://box.s3.eu-west-1.amazonaws.com"),
        ("s3://a.b/c", region, "https://s3.eu-west-1.amazonaws.com/a.b"),
        ("s3://box", custom("store.test"), "https://store.test/box"),
        ("s3://box", custom("HTTP://Store.test:80/s3/"), "http://store.test/s3/box"),
        ("s3://box", custom("http://[::1]"), "http://[::1]/box"),
        ("s3://box", ("AWS_ENDPOINT_URL_S3", "https://[::1]:9000"), "https://[::1]:9000/box"),
    ] {
        assert_eq!(root(url, &[variable]).unwrap(), expected);
    }
}

#[test]
fn a_place_has_one_spelling() {
    let reactor = link::Reactor::new().unwrap();
    let place =
        |endpoint: &str, url| Caller { url, ..Caller::of(endpoint.into()) }.open(&reactor).unwrap().place();
    assert_eq!(place("http://Store.test:80/", "s3://box/a b+%20/"), "http://store.test/box/a b+%20");
    assert_eq!(place("http://store.test", "s3://box/"), "http://store.test/box");
}

#[test]
fn what_cannot_work_is_refused_before_any_request() {
    for url in
        ["s3://", "s3:///a", "s3://..", "s3://host:9000/a", "s3://b/../c", "s3://b//c", "s3://b/a\n", "box"]
    {
        assert_fails(Location::parse(url), Cause::Failed, "cannot use");
    }
    for url in ["ftp://a", "http://", "http://a:b@c", "http://a:99999", "http://a/b?c", "http://a\r\nb"] {
        assert_fails(
            root("s3://box", &[("AWS_ENDPOINT_URL", url)]),
            Cause::Failed,
            "correct AWS_ENDPOINT_URL",
        );
    }
    assert_fails(root("s3://box", &[]), Cause::Failed, "no S3 service is named");
    assert_fails(root("s3://box", &[("AWS_REGION", "a.test/")]), Cause::Failed, "correct AWS_REGION");
    assert_fails(root("s3://box", &[("AWS_SECRET_ACCESS_KEY", "")]), Cause::Refused, "no S3 access key");
    assert_fails(root("s3://box", &[("AWS_SESSION_TOKEN", "a\r\nb")]), Cause::Refused, "odd character");
    assert_fails(root("s3://box", &[("AWS_PROFILE", "work")]), Cause::Failed, "no profile work");
}

#[test]
fn a_profile_fills_in_what_the_variables_leave_out() {
    let scratch = Scratch::new();
    scratch.write(
        ".aws/config",
        "[default]\nregion = us-west-2\n\
         [profile  work] ; mine\nregion=north # cold\nservices = own\nca_bundle = ~/ca.pem\n\
         s3 =\n  addressing_style = virtual\nsts =\n  region = south\n\
         [services own]\ns3 =\n  endpoint_url = https://store.test\n",
    );
    scratch.write(
        ".aws/credentials",
        "\u{feff}[default]\r\naws_access_key_id = a\r\naws_secret_access_key = b\r\n\
         [work]\r\nAWS_ACCESS_KEY_ID = c\r\naws_secret_access_key = d#=\r\naws_session_token = e\r\n",
    );
    let (home, work) = (("HOME", scratch.0.to_str().unwrap()), ("AWS_PROFILE", "work"));

    let usual = load("s3://box", &[home]).unwrap();
    assert_eq!((&*usual.region, &*usual.credentials.id), ("us-west-2", "a"));

    let named = load("s3://box", &[home, work]).unwrap();
    assert_eq!((&*named.region, &*named.credentials.secret), ("north", "d#="));
    assert_eq!(named.credentials.token.as_deref(), Some("e"));
    assert_eq!(named.root.to_string(), "https://box.store.test");
    assert_eq!(named.ca_bundle, Some(scratch.0.join("ca.pem")));

    let overruled = load("s3://box", &[home, work, KEYS[0], KEYS[1], ("AWS_REGION", "east")]).unwrap();
    assert_eq!((&*overruled.region, &*overruled.credentials.id), ("east", "id"));
    assert_eq!(overruled.credentials.token, None);

    let other = scratch.write("other", "[default]\nendpoint_url = http://other.test");
    assert_eq!(root("s3://box", &[home, ("AWS_CONFIG_FILE", &other)]).unwrap(), "http://other.test/box");
    assert_fails(root("s3://box", &[("AWS_SHARED_CREDENTIALS_FILE", home.1)]), Cause::Failed, "cannot read");
}
