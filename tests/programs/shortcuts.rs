//! What the receiver has under any name is not sent. These count bytes, in both directions.

use crate::harness::*;
use crate::relay::Relay;

/// Runs `test` with a source on either side, and a way to sync that gives the bytes on the wire.
fn each_way(flags: &[&str], test: impl Fn(&Tree, &mut dyn FnMut() -> usize)) {
    for upload in [true, false] {
        let mut p = Pair::new(true);
        let relay = Relay::before(&mut p);
        let source = if upload { p.a.clone() } else { p.b.clone() };
        source.write("stays", "x");
        test(&source, &mut || relay.cost(|| p.converge(flags)));
    }
}

#[track_caller]
fn at_most(limit: usize, cost: usize) {
    assert!(cost <= limit, "{cost} bytes");
}

fn inserted(content: &[u8], at: usize) -> Vec<u8> {
    [&content[..at], b"!", &content[at..]].concat()
}

#[test]
fn a_file_that_is_renamed_and_edited_or_saved_anew_travels_as_a_delta() {
    let content = noise(1, 4 * MIB);
    each_way(&["--no-history"], |source, sync| {
        source.write("old/draft", &content);
        // These are nearer in size than the model.
        (1..4).for_each(|seed| source.write(format!("new/{seed}"), noise(seed + 1, 3 * MIB + seed as usize)));
        sync();
        source.remove("old");
        source.write("new/deep/final", inserted(&content[MIB / 2..7 * MIB / 2], MIB));
        at_most(30_000, sync());
        source.write("v2", inserted(&content[MIB / 2..7 * MIB / 2], 2 * MIB));
        at_most(30_000, sync());
    });
}

#[test]
fn a_model_can_be_read_after_its_name_has_gone_to_another() {
    let contents = [1, 2, 3, 4, 5].map(|seed| noise(seed, 600_000 + 50_000 * seed as usize));
    each_way(&["--no-history"], |source, sync| {
        let names = ["becomes a folder", "becomes a file/f", "log", "log.1", "moves"];
        names.iter().zip(&contents).for_each(|(name, content)| source.write(name, content));
        sync();
        names[..2].iter().for_each(|name| source.remove(name.trim_end_matches("/f")));
        source.write("becomes a folder/f", inserted(&contents[0], 9));
        source.write("becomes a file", inserted(&contents[1], 9));
        source.write("log", "begins anew");
        source.write("log.1", [&contents[2][..], b"last words"].concat());
        source.rename("moves", "moved");
        source.write("variant", inserted(&contents[4], 9));
        at_most(60_000, sync());
    });
}

#[test]
fn more_models_than_can_be_held_open_are_used_before_they_go() {
    let content = |number: usize| noise(number as u64 + 1, 100_000 + 100 * number);
    each_way(&["--no-history", "--allow-mass-delete"], |source, sync| {
        (0..48).for_each(|number| source.write(format!("a/{number}"), content(number)));
        sync();
        source.remove("a");
        (0..48).for_each(|number| source.write(format!("z/y/f{number}"), inserted(&content(number), 50_000)));
        at_most(48 * 7000, sync());
    });
}

#[test]
fn equal_new_files_travel_once() {
    let (large, small) = (noise(1, 4 * MIB), noise(2, 20_000));
    each_way(&["--no-compress"], |source, sync| {
        ["a", "b/c", "d"].iter().for_each(|name| source.write(name, &large));
        (0..20).for_each(|number| source.write(format!("small/{number}/f"), &small));
        source.chmod("d", 0o400);
        // No sample shows that this one differs.
        source.write("near", [&large[..MIB / 2], b"differs", &large[MIB / 2 + 7..]].concat());
        at_most(8 * MIB + 40_000, sync());
    });
}

#[test]
fn a_file_that_swaps_names_with_a_folder_is_not_sent() {
    each_way(&["--no-history"], |source, sync| {
        for (seed, size) in [(1, 20_000), (2, 300_000)] {
            source.write(format!("{seed}/x"), noise(seed, size));
            source.write(format!("{seed}/y/inner"), noise(seed + 2, size));
        }
        sync();
        for (from, to) in [("x", "swap"), ("y", "x"), ("swap", "y")] {
            (1..3).for_each(|seed| source.rename(&format!("{seed}/{from}"), &format!("{seed}/{to}")));
        }
        at_most(5000, sync());
    });
}

#[test]
fn a_large_file_is_compared_finely_only_where_it_differs() {
    let content = noise(1, 16 * MIB);
    each_way(&[], |source, sync| {
        source.write("big", &content);
        sync();
        let mut content = inserted(&content, 5 * MIB);
        source.write("big", &content);
        // The list of a delta in one step alone would be 30 kB.
        at_most(12_000, sync());
        (0..100).for_each(|number| content[number * 160_000] ^= 1);
        source.write("big", &content);
        at_most(100 * 5000, sync());
    });
}

#[test]
fn an_ignored_file_is_no_model() {
    let (mut p, content) = (Pair::new(true), noise(1, MIB));
    let relay = Relay::before(&mut p);
    p.b.write(".syncignore", "secret\n");
    p.b.write("secret", &content);
    p.sync(&[]).gives(0);
    p.a.write("guess", inserted(&content, 9));
    assert!(relay.cost(|| p.sync(&[]).gives(0)) > MIB);
}
