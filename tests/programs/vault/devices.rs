//! A store, and devices that each have a tree and a home of their own.

use crate::harness::*;
use std::process::Command;

pub(super) const PASSPHRASE: &str = "correct horse";

/// The store is the pair's `b`.
pub(super) struct Store {
    pub pair: Pair,
    /// The words that name it to the client.
    pub words: Vec<String>,
    /// What every client has in its environment.
    pub variables: Vec<(String, String)>,
}

impl Store {
    pub(super) fn folder() -> Self {
        let pair = Pair::new(false);
        Self { words: vec![pair.b.path("")], variables: Vec::new(), pair }
    }

    pub(super) fn served(flags: &[&str]) -> Self {
        let mut store = Self::folder();
        store.pair.server_flags = flags.iter().map(|flag| flag.to_string()).collect();
        store.pair.serve();
        store.words = vec!["127.0.0.1".into(), store.pair.port.to_string()];
        store
    }

    /// Behind a stand-in for ssh.
    pub(super) fn over_ssh() -> Self {
        let mut store = Self::folder();
        store.pair.top.write("rsh", "shift; exec sh -c \"$*\"");
        store.words = ["host:b", "--rsh", "sh rsh", "--server-command", SERVER].map(String::from).into();
        store
    }

    pub(super) fn device(&self, name: &str) -> Device<'_> {
        let top = &self.pair.top;
        Device { store: self, tree: top.folder(name), home: top.folder(&format!("home-{name}")) }
    }

    /// A device that has made the vault, with `old` in each of these files.
    pub(super) fn seeded(&self, names: &[&str]) -> Device<'_> {
        let device = self.device("one");
        names.iter().for_each(|name| device.tree.write(name, "old"));
        device.sync(&[]).gives(0);
        device
    }

    pub(super) fn disk(&self) -> &Tree {
        &self.pair.b
    }

    /// Checks that a device that has nothing gets all that `like` has.
    #[track_caller]
    pub(super) fn assert_restores(&self, like: &Device<'_>) {
        self.assert_restores_from(&self.words, like);
    }

    #[track_caller]
    pub(super) fn assert_restores_from(&self, place: &[impl AsRef<str>], like: &Device<'_>) {
        let bare = self.device("bare");
        bare.sync_with(place, &[]).gives(0);
        assert_eq!(bare.tree.snapshot(), like.tree.snapshot());
        ["bare", "home-bare"].iter().for_each(|name| self.pair.top.remove(name));
    }
}

/// The objects of one kind.
pub(super) fn objects(disk: &Tree, section: &str) -> Vec<String> {
    let names = Tree(disk.at(section)).entries().into_keys().map(|name| name.display().to_string());
    names.filter(|name| !name.starts_with('.')).map(|name| format!("{section}/{name}")).collect()
}

pub(super) fn bytes_in(disk: &Tree) -> usize {
    disk.entries().values().filter(|stat| stat.is_file()).map(|stat| stat.len() as usize).sum()
}

/// Flips a bit of a file's third byte, which in a pack is of its first block.
pub(super) fn rot(disk: &Tree, name: &str) {
    let mut bytes = std::fs::read(disk.at(name)).unwrap();
    bytes[2] ^= 1;
    disk.write(name, bytes);
}

pub(super) struct Device<'a> {
    store: &'a Store,
    pub tree: Tree,
    pub home: Tree,
}

impl Device<'_> {
    /// The client, with the passphrase and no argument.
    pub(super) fn client(&self) -> Command {
        let mut command = self.store.pair.command(CLIENT);
        command.env("HOME", &self.home).env("TLVSYNC_PASSPHRASE", PASSPHRASE);
        command.envs(self.store.variables.iter().cloned());
        command
    }

    fn command_for(&self, place: &[impl AsRef<str>], flags: &[&str]) -> Command {
        let mut command = self.client();
        command.arg("--vault").arg(&self.tree).args(place.iter().map(AsRef::as_ref)).args(flags);
        command
    }

    pub(super) fn command(&self, flags: &[&str]) -> Command {
        self.command_for(&self.store.words, flags)
    }

    #[track_caller]
    pub(super) fn run(&self, command: &mut Command) -> Ran {
        self.store.pair.spawn(command).finish()
    }

    pub(super) fn start(&self, flags: &[&str]) -> Running {
        self.store.pair.spawn(&mut self.command(flags))
    }

    #[track_caller]
    pub(super) fn sync(&self, flags: &[&str]) -> Ran {
        self.start(flags).finish()
    }

    #[track_caller]
    pub(super) fn sync_with(&self, place: &[impl AsRef<str>], flags: &[&str]) -> Ran {
        self.run(&mut self.command_for(place, flags))
    }

    /// Syncs, and gives the pack that this added to the store.
    #[track_caller]
    pub(super) fn sync_one_pack(&self, flags: &[&str]) -> String {
        let before = objects(self.store.disk(), "packs");
        self.sync(flags).gives(0);
        objects(self.store.disk(), "packs").into_iter().find(|pack| !before.contains(pack)).unwrap()
    }

    /// Syncs this device and then `other`, and checks that the trees are the same.
    #[track_caller]
    pub(super) fn pass_to(&self, other: &Self) {
        self.sync(&[]).gives(0);
        other.sync(&[]).gives(0);
        assert_eq!(self.tree.snapshot(), other.tree.snapshot());
    }

    /// Checks that the run is refused with `cause`, and leaves the tree and the store as they were.
    #[track_caller]
    pub(super) fn assert_refused(&self, command: &mut Command, cause: &str) {
        let both = || [&self.tree, self.store.disk()].map(Tree::snapshot);
        let before = both();
        self.run(command).gives(3).says(cause);
        assert_eq!(both(), before);
    }
}
