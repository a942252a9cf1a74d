//! Any bytes, read as a state file or as part of a lineage. A ledger that is accepted must survive being written and read again.
#![no_main]

use state::ledger::{Contents, Entries, pack, read_batch, read_header, unpack, write_batch};
use state::{Digest, RelPath, walk};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    state::lineage::fuzz(bytes);
    let (mut rest, mut contents) = (bytes, Contents::default());
    let _ = read_header(&mut rest);
    // The fuzzer cannot guess a checksum, so each batch gets the right one.
    for batch in String::from_utf8_lossy(rest).split("[\"end\"") {
        let lines = batch.split_once("]\n").filter(|(first, _)| first.starts_with(',')).map_or(batch, |(_, lines)| lines);
        let sealed = format!("{lines}[\"end\",\"{}\"]\n", Digest::of(lines.as_bytes()));
        let like = contents.tree.clone();
        let _ = read_batch(&mut sealed.as_bytes(), &mut contents, Entries::Share(&like));
    }
    let _ = read_batch(&mut rest, &mut contents, Entries::Build);
    assert!(walk(RelPath::default(), &contents.tree).map(|(path, _)| path).is_sorted());
    let (mut written, mut again) = (Vec::new(), Contents::default());
    write_batch(&mut written, &Contents::default(), &contents, true).unwrap();
    read_batch(&mut &written[..], &mut again, Entries::Build).unwrap();
    assert!(again.tree.same(&contents.tree) && again.notes == contents.notes);

    let packed = pack(&again.tree, true).unwrap();
    assert_eq!(pack(&unpack(packed.clone()).unwrap(), true), Some(packed));
    // Folders can share their children here, so a walk need not end soon.
    let forged = unpack(bytes.into()).into_iter().flat_map(|tree| walk(RelPath::default(), &tree));
    assert!(forged.take(1000).map(|(path, _)| path).is_sorted());
});
