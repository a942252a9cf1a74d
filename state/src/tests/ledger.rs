use super::*;
use crate::ledger::*;

fn sample() -> (Contents, Vec<u8>) {
    let mut draft = Draft::new(tree("d/f=a:600@7 d/l>x empty/:700"));
    draft.set(&RelPath::parse(b"caf\xe9 \"100%\"\n\\").unwrap(), tree("f=b").child(b"f").cloned());
    let contents = Contents { tree: draft.tree(), notes: [("key".into(), "a \"value\"".into())].into() };
    let mut bytes = Vec::new();
    write_batch(&mut bytes, &Contents::default(), &contents, true).unwrap();
    (contents, bytes)
}

#[test]
fn any_name_survives_and_every_line_is_json() {
    let ((contents, bytes), mut read) = (sample(), Contents::default());
    assert_eq!(read_batch(&mut &bytes[..], &mut read, Entries::Build).unwrap(), bytes.len() as u64);
    assert!(read.tree.same(&contents.tree) && read.notes == contents.notes);
    assert!(
        std::str::from_utf8(&bytes)
            .unwrap()
            .lines()
            .all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok())
    );
}

#[test]
fn a_batch_that_is_cut_or_changed_anywhere_counts_for_nothing() {
    let (_, bytes) = sample();
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        for damaged in [&bytes[..at], &changed] {
            let mut read = Contents::default();
            assert!(
                matches!(read_batch(&mut &*damaged, &mut read, Entries::Build), Err(Flaw::Damaged)),
                "at {at}"
            );
            assert!(read.tree.children().is_empty() && read.notes.is_empty());
        }
    }
}

#[test]
fn a_newer_version_is_told_from_damage() {
    assert!(read_header(&mut header().as_bytes()).is_ok());
    assert!(matches!(read_header(&mut &b"{\"version\":2,\"layout\":[]}\n"[..]), Err(Flaw::Newer(2))));
    assert!(matches!(read_header(&mut &b"{\"version\":1}\n"[..]), Err(Flaw::Damaged)));
}
