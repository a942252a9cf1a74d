//! A vault in a real S3 store, which `.ci/with-s3` starts.

use super::devices::*;
use crate::harness::*;

#[test]
fn real_s3_serves_two_devices_a_copy_and_pruning() {
    // Without an endpoint on this machine, the requests would go to Amazon.
    let is_local = std::env::var("AWS_ENDPOINT_URL").is_ok_and(|url| url.starts_with("http://127.0.0.1:"));
    let Some(bucket) = std::env::var("TLVSYNC_TEST_BUCKET").ok().filter(|_| is_local) else {
        return skip("no store is running; .ci/with-s3 starts one");
    };
    let place = |name: &str| format!("s3://{bucket}/programs-{}/{name}", std::process::id());
    let mut store = Store::folder();
    store.words = vec![place("vault")];
    store.variables = std::env::vars().filter(|(name, _)| name.starts_with("AWS_")).collect();
    let (one, two) = (store.seeded(&["d/f"]), store.device("two"));
    let to_copy = format!("--copy-to={}", place("copy"));

    one.tree.write("large", noise(1, 2 * MIB));
    two.tree.write("theirs", "x");
    [one.start(&[&to_copy]), two.start(&[])].into_iter().for_each(|running| _ = running.finish().gives(0));
    one.pass_to(&two);
    two.tree.remove("large");
    two.sync(&["--history-days=0", &to_copy]).gives(0).says("has freed 2.");
    two.pass_to(&one);
    one.sync(&["--verify", &to_copy]).gives(0);
    store.assert_restores_from(&[place("copy")], &one);
    one.assert_refused(one.command(&[]).env("AWS_SECRET_ACCESS_KEY", "wrong"), "AWS_SECRET_ACCESS_KEY");
}
