//! A run costs what changed. These count bytes and inodes, never time.

use crate::harness::*;
use crate::relay::Relay;
use std::os::unix::fs::MetadataExt;

fn relayed() -> (Pair, Relay) {
    let mut p = Pair::new(true);
    let relay = Relay::before(&mut p);
    (p, relay)
}

#[test]
fn a_run_without_change_costs_the_same_at_any_size_and_rewrites_nothing() {
    let (mut p, relay) = relayed();
    let mut costs = Vec::new();
    for files in [1, 3000] {
        (0..files).for_each(|number| p.b.write(format!("d{}/{number}", number % 2), number.to_string()));
        p.b.write("d0/ignored.log", "x");
        p.sync(&["--ignore", "*.log"]).gives(0);
        let before = p.home.snapshot();
        costs.push(relay.cost(|| p.sync(&["--ignore", "*.log"]).gives(0)));
        assert_eq!(p.home.snapshot(), before);
    }
    assert!(costs[0] < 600 && costs[0].abs_diff(costs[1]) < 8, "{costs:?}");
    p.b.write("d1/1", "one change in a large folder");
    assert!(relay.cost(|| p.sync(&["--ignore", "*.log"]).gives(0)) < 6000);
}

#[test]
fn moves_copies_swaps_and_chains_send_no_content() {
    for upload in [true, false] {
        let (mut p, relay) = relayed();
        let (source, target) = if upload { (p.a.clone(), p.b.clone()) } else { (p.b.clone(), p.a.clone()) };
        let names = ["d/e/f", "d/g", "lone", "x", "y", "one", "two", "freed", "left/f", "right/f"];
        names.iter().zip(0..).for_each(|(name, seed)| source.write(name, noise(seed, 100_000)));
        p.converge(&[]);
        let inodes = ["d", "lone"].map(|name| target.stat(name).ino());
        let moves = [
            ("d", "moved"),
            ("lone", "moved/e/../../alone"),
            ("two", "three"),
            ("one", "two"),
            ("freed", "tmp"),
        ];
        let swaps = [
            ("x", "swap"),
            ("y", "x"),
            ("swap", "y"),
            ("left", "swap"),
            ("right", "left"),
            ("swap", "right"),
        ];
        moves.iter().chain(&swaps).for_each(|(from, to)| source.rename(from, to));
        source.folder("freed");
        source.rename("tmp", "freed/inside");
        source.write("copy", noise(1, 100_000));
        assert!(relay.cost(|| p.converge(&[]).says("d/ -> moved/")) < 5000);
        assert_eq!(["moved", "alone"].map(|name| target.stat(name).ino()), inodes);
    }
}

#[test]
fn an_insertion_in_a_large_file_sends_little_either_way() {
    let (mut p, relay) = relayed();
    let mut content = noise(1, 16 * MIB);
    p.a.write("big", &content);
    p.converge(&[]);
    for tree in [p.a.clone(), p.b.clone()] {
        content.insert(5 * MIB, b'!');
        tree.write("big", &content);
        assert!(relay.cost(|| p.converge(&[])) < 80_000);
    }
}

#[test]
fn text_is_compressed_unless_that_is_turned_off() {
    let (mut p, relay) = relayed();
    let text = |word: &str| (0..50_000).map(|line| format!("{word} {}\n", line % 100)).collect::<String>();
    p.a.write("up", text("up"));
    p.b.write("down", text("down"));
    assert!(relay.cost(|| p.converge(&[])) < 20_000);
    p.a.write("plain", text("plain"));
    assert!(relay.cost(|| p.converge(&["--no-compress", "--bwlimit", "20M"])) > 400_000);
}

#[test]
fn text_of_several_windows_arrives_compressed() {
    let (mut p, relay) = relayed();
    p.a.write("long", (0..1_500_000).map(|line| format!("line {}\n", line % 5000)).collect::<String>());
    assert!(relay.cost(|| p.converge(&[])) < 500_000);
}

#[test]
fn folders_that_swap_names_are_not_listed() {
    let (mut p, relay) = relayed();
    (0..600).for_each(|number| p.b.write(format!("top/{}/f{number}", number % 2), number.to_string()));
    p.converge(&[]);
    [("0", "swap"), ("1", "0"), ("swap", "1")]
        .iter()
        .for_each(|(from, to)| p.b.folder("top").rename(from, to));
    let cost = relay.cost(|| p.sync(&["--dry-run", "--no-compress"]));
    assert!(cost < 15_000, "{cost} bytes, of which the listing would take over 20,000");
}

#[test]
fn both_directions_flow_at_once_within_few_descriptors() {
    both_ways(|p| {
        for (tree, name) in [(&p.a, "up"), (&p.b, "down")] {
            (0..1500).for_each(|number| tree.write(format!("{name}/{}/{number}", number % 300), name));
            tree.write(format!("{name}-large"), noise(name.len() as u64, 12 * MIB));
        }
        let client = p.client(&[]);
        p.spawn(
            p.command("sh").args(["-c", "ulimit -n 128; exec \"$0\" \"$@\"", CLIENT]).args(client.get_args()),
        )
        .finish()
        .gives(0);
        assert_eq!(p.a.snapshot(), p.b.snapshot());
    });
}

#[test]
fn local_folders_share_blocks_where_the_filesystem_can() {
    let mut p = Pair::new(false);
    let disk = p.top.folder("disk");
    if crate::disks::mount_image(&mut p, "mkfs.btrfs", "btrfs", "image", &disk) {
        (p.a, p.b) = (disk.folder("a"), disk.folder("b"));
        // Two copies would not fit.
        p.a.write("big", noise(1, 34 * MIB));
        p.b.write("back", noise(2, 8 * MIB));
        p.converge(&[]);
    }
}

#[test]
fn more_small_files_than_may_wait_for_an_answer_all_arrive() {
    let mut p = Pair::new(true);
    (0..14_000).for_each(|number| p.a.write(format!("flat/{number}"), number.to_string()));
    p.converge(&[]).says("14000 exported");
}

#[test]
fn a_file_that_takes_the_name_of_a_moved_or_deleted_folder_is_moved() {
    let (mut p, relay) = relayed();
    let names = ["moved/f", "deleted/f", "one", "inner/two"];
    names.iter().zip(0..).for_each(|(name, seed)| p.a.write(name, noise(seed, 100_000)));
    p.converge(&[]);
    p.a.rename("moved", "away");
    p.a.remove("deleted");
    p.a.rename("one", "moved");
    p.a.rename("inner/two", "deleted");
    p.a.remove("inner");
    p.sync(&["-d"]).says("3 to move, 1 to delete");
    assert!(relay.cost(|| p.converge(&[]).says("3 moved, 1 deleted")) < 5000);
}
