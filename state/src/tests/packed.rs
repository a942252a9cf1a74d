use super::*;
use crate::ledger::{pack, unpack};
use std::rc::Rc;

fn sample() -> Entry {
    let tree = tree("a=x ab=y:600@-5 abc=z:-@7~ d/e/f=w@9000000000 d/l>x d/m=v empty/:1700 z=u:755");
    for (number, (_, entry)) in (2..).zip(walk(RelPath::default(), &tree)) {
        entry.file().inspect(|file| file.stamp.set(Stamp(number)));
    }
    tree
}

fn differences(old: &Entry, new: &Entry) -> usize {
    let mut count = 0;
    let Ok(()) = changes(old, new, true, &mut |_| {
        count += 1;
        Ok::<(), std::convert::Infallible>(())
    });
    count
}

#[test]
fn a_tree_comes_back_whole_and_packs_to_the_same_bytes() {
    let (tree, bytes) = (sample(), pack(&sample(), true).unwrap());
    let read = unpack(bytes.clone()).unwrap();
    assert_eq!((read.digest(), read.totals()), (tree.digest(), tree.totals()));
    assert_eq!(pack(&read, true), Some(bytes));
    assert_eq!(differences(&tree, &read), 0);
    let unstamped = unpack(pack(&tree, false).unwrap()).unwrap();
    assert_eq!(differences(&tree, &unstamped), 6);
}

#[test]
fn what_a_ledger_would_store_as_absent_is_not_packed() {
    let unread = Node::empty().with_children(vec![Node::new(b"f", Kind::File(File::default()))]);
    assert_eq!(
        [unread, tree("d/f!ignored"), tree("f!denied")].map(|tree| pack(&tree, true)),
        [None, None, None]
    );
}

#[test]
fn a_look_leaves_a_folder_packed_unless_it_has_changed() {
    let root = unpack(pack(&sample(), true).unwrap()).unwrap();
    let is_packed = || !Rc::ptr_eq(&root, &root.opened());
    let opened = root.opened();
    assert!(Rc::ptr_eq(&root.reopened_with(&opened, opened.children().into()), &root) && is_packed());
    let changed = root.reopened_with(&opened, opened.children()[1..].into());
    assert!(!is_packed() && Rc::ptr_eq(&root.children()[1], &changed.children()[0]));
}

#[test]
fn files_are_found_without_unpacking_their_folders() {
    let root = unpack(pack(&sample(), true).unwrap()).unwrap();
    let count = |shift: u64| {
        let sizes =
            walk(RelPath::default(), &sample()).filter_map(|(_, entry)| Some(entry.file()?.size + shift));
        let mut count = 0;
        root.kind.each_file(&crate::sizes::Sizes::new(sizes.collect()), &mut |_| count += 1);
        count
    };
    assert_eq!([0, 4096].map(count), [6, 0]);
    assert!(!Rc::ptr_eq(&root, &root.opened()));

    let [mixed, plain] = ["d", "d/e"].map(|at| RelPath::parse(at.as_bytes()).unwrap());
    assert!(!root.at(&mixed).unwrap().is_packed_with(|_, _| true));
    let folder = root.at(&plain).unwrap();
    assert!(folder.is_packed_with(|name, _| name == b"f") && !folder.is_packed_with(|_, _| false));
    assert!(folder.is_packed_with(|_, _| folder.children().len() == 1), "it may be unpacked meanwhile");
}

#[test]
fn any_bytes_give_a_sound_tree_or_none() {
    let (bytes, mut random) = (pack(&sample(), true).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..5000 {
        let mut changed = bytes.clone();
        (0..2).for_each(|_| changed[random.usize(..bytes.len())] = random.u8(..));
        for (_, entry) in unpack(changed).iter().flat_map(|tree| walk(RelPath::default(), tree)) {
            assert!(entry.children().is_sorted_by(|a, b| a.name < b.name));
            assert!(entry.children().iter().all(|child| RelPath::check_name(&child.name).is_ok()));
        }
    }
}
