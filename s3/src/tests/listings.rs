//! Listings in pages, fair and foul.

use super::assert_fails;
use super::mock::{Mock, http, page};
use state::Cause;
use storage::{Name, Section, Storage};

fn log(numbers: &[u64]) -> Vec<(String, usize)> {
    numbers.iter().map(|&number| (format!("v/{}", Name::Log(number)), 1)).collect()
}

#[test]
fn short_empty_and_unsorted_pages_make_one_list() {
    let mock = Mock::new();
    let others = ["v/log/", "v/log/7", "v/tlvsync-vault"].map(|key| (key.into(), 1));
    mock.say([
        page(&log(&[5, 1]), Some("a+/= &amp;")),
        page(&[], Some("b")),
        page(&others, Some("c")),
        page(&log(&[3, 5, 2]), None),
    ]);
    let listed = mock.caller().run(async |bucket| bucket.list(Section::Log, Some(Name::Log(2))).await);
    assert_eq!(listed, Ok(vec![(Name::Log(3), 1), (Name::Log(5), 1)]));
    let state = mock.state();
    assert_eq!(state.seen[0].query["start-after"], "v/log/00000000000000000002");
    assert_eq!(state.seen[1].query["continuation-token"], "a+/= &");
}

#[test]
fn a_listing_that_is_not_whole_is_an_error() {
    let xml = |inside: &str| http(200, "", format!("<ListBucketResult>{inside}</ListBucketResult>"));
    let endless = (0..2000).map(|number| page(&[], Some(&number.to_string()))).collect();
    let cases = [
        (["a", "b", "a"].map(|token| page(&log(&[1]), Some(token))).to_vec(), "circle"),
        (endless, "does not end"),
        (
            vec![page(&log(&[1]), Some("a")), http(200, "", "<ListBucketResult><IsTruncated>false")],
            "not a whole",
        ),
        (vec![http(200, "", "")], "not a whole"),
        (vec![http(200, "", "<ListAllMyBucketsResult/>")], "not a whole"),
        (vec![xml(&" ".repeat(9 << 20))], "not a whole"),
        (vec![xml("")], "whether it is complete"),
        (vec![xml("<IsTruncated>true</IsTruncated>")], "no continuation token"),
        (vec![xml("<IsTruncated>false</IsTruncated><Contents><Key>v/a</Key></Contents>")], "lacks"),
        (vec![page(&[("v%2Flog".into(), 1)], None)], "outside the prefix"),
    ];
    let mock = Mock::new();
    mock.caller().run(async |bucket| {
        for (replies, words) in cases {
            mock.say(replies);
            assert_fails(bucket.list(Section::Log, None).await, Cause::Failed, words);
        }
    });
}

#[test]
fn a_stranger_is_found_but_not_a_folder_or_a_neighbour() {
    let mock = Mock::new();
    let keys = ["v/", "v/keys/", "v/log/", "v/tlvsync-vault", "v2/photo", "v"];
    mock.state().objects.extend(keys.map(|key| (key.into(), Vec::new())));
    mock.caller().run(async |bucket| {
        assert_eq!(bucket.stranger().await, Ok(None));
        mock.state().objects.insert("v/work & play\t".into(), Vec::new());
        assert_eq!(bucket.stranger().await, Ok(Some("work & play\\t".into())));
    });
}
