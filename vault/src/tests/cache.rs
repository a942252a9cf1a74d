//! The device's cache of ciphertext, in a real folder.

use crate::device::cache::Cache;
use crate::device::memory::Memory;
use replica::{Linux, Store};
use std::fs;
use std::path::PathBuf;
use std::rc::Rc;
use storage::Hash;

/// A state folder that is removed when this is dropped.
struct Home(Store);

impl Home {
    fn new(name: &str) -> Self {
        let path = std::env::temp_dir().join(format!("tlvsync-cache-{name}-{}", std::process::id()));
        Self(Store { disk: Rc::new(Linux), path })
    }

    fn memory(&self, dry_run: bool) -> Memory {
        Memory::load(&self.0, &[0; 16], dry_run).unwrap()
    }

    fn cache(&self) -> Cache {
        Cache::open(&self.memory(false), "log")
    }

    fn file(&self) -> PathBuf {
        self.memory(false).store.path.join("cache-1/log")
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0.path);
    }
}

fn put(cache: &mut Cache, text: &str) {
    cache.put(Hash::of(text.as_bytes()), text.as_bytes());
}

fn has(cache: &Cache, text: &str) -> bool {
    cache.get(&Hash::of(text.as_bytes())).inspect(|bytes| assert_eq!(bytes, text.as_bytes())).is_some()
}

#[test]
fn a_torn_tail_costs_only_the_last_record() {
    let home = Home::new("torn");
    put(&mut home.cache(), "first");
    let sound = fs::read(home.file()).unwrap();
    put(&mut home.cache(), "second");
    let whole = fs::read(home.file()).unwrap();
    let cut = (sound.len()..whole.len()).map(|length| whole[..length].to_vec());
    for torn in cut.chain([0, 0xff].map(|byte| [&sound[..], &[byte; 100]].concat())) {
        fs::write(home.file(), torn).unwrap();
        let mut cache = home.cache();
        assert!(has(&cache, "first") && !has(&cache, "second"));
        put(&mut cache, "third");
        assert_eq!(["first", "second", "third"].map(|text| has(&home.cache(), text)), [true, false, true]);
    }
}

#[test]
fn two_processes_share_it_even_when_one_rewrites_it() {
    let home = Home::new("shared");
    let (mut one, mut other, long) = (home.cache(), home.cache(), "long".repeat(100));
    put(&mut one, "kept");
    put(&mut other, &long);
    put(&mut one, "dropped");
    assert!(has(&one, &long) && has(&other, "kept"));
    one.retain(&[Hash::of(b"kept")].into());
    put(&mut other, "later");
    assert_eq!(
        ["kept", &long, "dropped", "later"].map(|text| has(&home.cache(), text)),
        [true, false, false, true]
    );
}

#[test]
fn a_dry_run_writes_nothing() {
    let home = Home::new("dry");
    put(&mut Cache::open(&home.memory(true), "log"), "text");
    assert!(!home.0.path.exists());
}
