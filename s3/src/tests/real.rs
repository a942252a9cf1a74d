//! The SeaweedFS of `.ci/with-s3`, which checks signatures and conditions for real.

use super::calls::{ODD_PREFIX, carries_the_largest_object, has_one_winner, keeps_the_contract};
use super::{Caller, assert_fails};
use state::Cause;
use storage::{Name, Range, Section, Storage};

#[test]
fn real_s3_keeps_the_contract() {
    let names = ["TLVSYNC_TEST_BUCKET", "AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
    let [Ok(name), Ok(endpoint), Ok(id), Ok(secret)] = names.map(std::env::var) else {
        return eprintln!("skipped: needs the store that .ci/with-s3 starts");
    };
    assert!(endpoint.starts_with("http://127.0.0.1:"), "only a store on loopback is tested");
    let top = format!("s3://{name}/crate-{}", std::process::id());
    let (url, keys) = (&format!("{top}/{ODD_PREFIX}"), [(names[2], &*id), (names[3], &*secret)]);
    let caller = |url| Caller { url, variables: &keys, ..Caller::of(endpoint.clone()) };

    caller(url).run(async |bucket| {
        keeps_the_contract(bucket).await;
        carries_the_largest_object(bucket).await;
        has_one_winner(bucket).await;
        // More than the thousand of one page.
        let (names, mut tasks) = (Vec::from_iter((100..1150).map(Name::Log)), turn::Tasks::default());
        for &name in &names {
            tasks.add(async move { assert_eq!(bucket.create(name, b"").await, Ok(true)) });
        }
        tasks.finish().await;
        let listed = bucket.list(Section::Log, Some(Name::Log(99))).await.unwrap();
        assert!(listed.iter().map(|(name, _)| name).eq(&names));
    });
    let stranger = caller(&top).run(async |bucket| bucket.stranger().await);
    assert!(stranger.unwrap().unwrap().starts_with(ODD_PREFIX));

    caller("s3://no-such-bucket").run(async |bucket| {
        assert_fails(bucket.read(Name::Marker, Range::ALL).await, Cause::Refused, "there is no bucket");
        assert_fails(bucket.list(Section::Log, None).await, Cause::Refused, "there is no bucket");
    });
    for (variables, words) in [
        ([(names[2], "unknown"), keys[1]], "does not accept the credentials"),
        ([keys[0], (names[3], "wrong")], "does not accept the credentials"),
        ([(names[2], "read-only-key"), keys[1]], "is denied"),
    ] {
        let refused = Caller { variables: &variables, ..caller(url) };
        assert_fails(
            refused.run(async |bucket| bucket.create(Name::Log(50), b"x").await),
            Cause::Refused,
            words,
        );
    }
}
