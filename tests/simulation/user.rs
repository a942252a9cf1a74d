//! A machine with one root, and the user who edits it. Each content is unique, and the user keeps
//! account of which they have not removed: those a sync must never lose.

use crate::disk::{Disk, Id};
use fastrand::Rng;
use replica::disk::Type;
use state::Time;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub(crate) type Content = Rc<Vec<u8>>;

#[derive(Clone, Default)]
pub(crate) struct Account {
    /// Every content that was ever written.
    pub written: BTreeSet<Content>,
    pub removed: BTreeSet<Content>,
    /// What happened, for the report of a failure.
    pub story: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Machine {
    pub number: usize,
    pub disk: Rc<RefCell<Disk>>,
    pub root: Id,
    /// Its name in the top folder.
    pub root_name: &'static str,
    /// Its state folder.
    pub home: &'static str,
    pub account: Rc<RefCell<Account>>,
    /// Whether the user keeps to a folder of their own, so that no conflict is genuine.
    pub keeps_apart: bool,
    /// Whether some replica cannot store links or tell `a` from `A`.
    pub plain: bool,
}

/// What a user would call the same: kind, permissions and content.
pub(crate) type Picture = BTreeMap<String, (Type, u16, Content)>;

impl Machine {
    /// The user's part of the tree.
    pub(crate) fn entries(&self) -> Vec<(String, Id)> {
        self.disk.borrow().walk(self.root, &|name| !replica::is_reserved(name))
    }

    pub(crate) fn picture(&self) -> Picture {
        let describe = |(path, id): (String, Id)| {
            let node = &self.disk.borrow().nodes[id];
            (path, (node.kind, if self.plain { 0 } else { node.mode }, node.data.clone()))
        };
        self.entries().into_iter().map(describe).collect()
    }

    pub(crate) fn has_own_filesystem(&self) -> bool {
        self.disk.borrow().nodes[self.root].volume != 0
    }

    /// A copy with only what no power cut can take back.
    pub(crate) fn flushed_part(&self) -> Self {
        let mut disk = self.disk.borrow().clone();
        disk.roll_back(|_| 0);
        Self { disk: Rc::new(disk.into()), ..self.clone() }
    }

    fn content(&self, random: &mut Rng, old: &[u8]) -> Content {
        let serial = self.account.borrow().written.len();
        let tag = format!("<{serial:04}>").into_bytes();
        let mut noise = |length| {
            let mut bytes = vec![0; length];
            random.fill(&mut bytes);
            bytes
        };
        let content = match (serial * 7 + self.number) % 24 {
            // Long enough for a delta, and an edit of it in the middle.
            _ if old.len() > 65_536 => [&old[..old.len() / 2], &tag, &old[old.len() / 2..]].concat(),
            0 => [tag, noise(70_000 + serial)].concat(),
            1 => [tag, vec![0; 20_000 + serial]].concat(),
            // FAT cannot tell two files apart that have one size and one time.
            _ if self.plain => [tag, noise(serial * 9)].concat(),
            2..12 => [tag, noise(300)].concat(),
            _ => tag,
        };
        let content = Rc::new(content);
        self.account.borrow_mut().written.insert(content.clone());
        content
    }

    fn contents_of(&self, id: Id) -> Vec<Content> {
        let disk = self.disk.borrow();
        let ids =
            disk.walk(id, &|name| !replica::is_reserved(name)).into_iter().map(|(_, id)| id).chain([id]);
        ids.filter(|&id| disk.nodes[id].kind == Type::File).map(|id| disk.nodes[id].data.clone()).collect()
    }

    /// A name in an existing folder, which may or may not be taken.
    fn place(&self, random: &mut Rng) -> (String, Id, Vec<u8>, Option<Id>) {
        let (disk, mut folder, mut path) = (self.disk.borrow(), self.root, String::new());
        let own = format!("own{}", self.number);
        let start =
            if self.keeps_apart { Some(&*own) } else { Some("mount").filter(|_| random.u8(..4) == 0) };
        if let Some((name, Ok((_, id)))) = start.map(|name| (name, disk.find(folder, name.as_bytes()))) {
            (folder, path) = (id, format!("{name}/"));
        }
        loop {
            let names =
                if self.plain { &["a", "b", "c", "d.txt"][..] } else { &["a", "b", "c", "d.txt", "A"] };
            let name = names[random.usize(..names.len())];
            let found = disk.find(folder, name.as_bytes()).ok().map(|(_, id)| id);
            path += name;
            match found.filter(|&id| disk.nodes[id].kind == Type::Folder && random.u8(..4) > 0) {
                Some(inner) => (folder, path) = (inner, path + "/"),
                None => return (path, folder, name.into(), found),
            }
        }
    }

    pub(crate) fn own_folder(&self) -> Id {
        self.disk.borrow().find(self.root, format!("own{}", self.number).as_bytes()).unwrap().1
    }

    /// Saves a file of so many random bytes in the user's own folder.
    pub(crate) fn save(&self, name: &str, length: usize, random: &mut Rng) {
        let mut content = vec![0; length];
        random.fill(&mut content);
        self.write(self.own_folder(), name, content);
    }

    /// Writes over a file, or makes it.
    pub(crate) fn write(&self, folder: Id, name: &str, content: Vec<u8>) -> Id {
        let (mut disk, mut account) = (self.disk.borrow_mut(), self.account.borrow_mut());
        let (volume, old) = (disk.nodes[folder].volume, disk.find(folder, name.as_bytes()).ok());
        account.removed.extend(old.as_ref().map(|(_, id)| disk.nodes[*id].data.clone()));
        let id = old.map_or_else(|| disk.new_node(Type::File, 0o644, volume), |(_, id)| id);
        disk.edit(id, |data| *data = content);
        disk.bind(&[(folder, name.as_bytes(), Some(id))]);
        [id, folder].into_iter().for_each(|id| disk.flush(id));
        account.written.insert(disk.nodes[id].data.clone());
        id
    }

    /// A new content of this length, which starts with a tag for the story.
    pub(crate) fn tagged(&self, length: usize) -> Vec<u8> {
        format!("<{:04}>", self.account.borrow().written.len()).bytes().cycle().take(length).collect()
    }

    /// The entry at a path in the tree.
    pub(crate) fn at(&self, path: &str) -> Option<Id> {
        self.entries().into_iter().find(|(other, _)| other == path).map(|(_, id)| id)
    }

    /// The regular files of the tree.
    pub(crate) fn files(&self) -> Vec<(String, Id)> {
        let mut entries = self.entries();
        entries.retain(|&(_, id)| self.disk.borrow().nodes[id].kind == Type::File);
        entries
    }

    /// Gives a file in the user's own folder a new name and a new time.
    pub(crate) fn rename_and_touch(&self, name: &str, new_name: &str) {
        let (folder, mut disk) = (self.own_folder(), self.disk.borrow_mut());
        let id = disk.find(folder, name.as_bytes()).unwrap().1;
        disk.bind(&[(folder, name.as_bytes(), None), (folder, new_name.as_bytes(), Some(id))]);
        disk.set_attributes(id, None, Some(Time { seconds: 1000, nanos: 5 }));
        disk.flush(id);
    }

    /// Makes one random edit, and flushes it. `sly` allows one that keeps size and time.
    pub(crate) fn edit(&self, random: &mut Rng, sly: bool) {
        let ((path, folder, name, old), (other_path, other_folder, other_name, other)) =
            (self.place(random), self.place(random));
        let (kind, old_data) = old
            .map(|id| (self.disk.borrow().nodes[id].kind, self.disk.borrow().nodes[id].data.clone()))
            .unzip();
        let volume = self.disk.borrow().nodes[folder].volume;
        let apart = !format!("{path}/").starts_with(&format!("{other_path}/"))
            && !format!("{other_path}/").starts_with(&format!("{path}/"));
        let movable = other.filter(|_| apart && self.disk.borrow().nodes[other_folder].volume == volume);
        let mut removed = old.map(|id| self.contents_of(id)).unwrap_or_default();
        let create = |kind, mode, data: &[u8]| {
            let mut disk = self.disk.borrow_mut();
            let id = disk.new_node(kind, mode, volume);
            disk.edit(id, |content| content.extend(data));
            disk.flush(id);
            disk.bind(&[(folder, &name, Some(id))]);
        };
        let what = match (random.u8(..16), old, movable) {
            (0..3, Some(id), _) if kind == Some(Type::File) => {
                let (content, time) = (
                    self.content(random, &old_data.unwrap_or_default()),
                    self.disk.borrow().nodes[id].modified,
                );
                let mut disk = self.disk.borrow_mut();
                disk.edit(id, |data| data.clone_from(&content));
                if sly && !self.plain && random.bool() {
                    disk.set_attributes(id, None, Some(time));
                }
                "edits in place".into()
            }
            (3..5, Some(_), _) => {
                self.disk.borrow_mut().bind(&[(folder, &name, None)]);
                "deletes".into()
            }
            (5, Some(id), _) if kind != Some(Type::Link) => {
                let modes =
                    if kind == Some(Type::Folder) { [0o755, 0o700, 0o555] } else { [0o644, 0o600, 0o444] };
                removed.clear();
                self.disk.borrow_mut().set_attributes(id, random.choice(modes), None);
                "changes the mode of".into()
            }
            (6, Some(id), _) if kind == Some(Type::File) => {
                removed.clear();
                self.disk.borrow_mut().set_attributes(
                    id,
                    None,
                    Some(Time { seconds: random.i64(1..1 << 30), nanos: 5 }),
                );
                "touches".into()
            }
            (7..10, _, Some(moved)) => {
                let swapped = old.filter(|_| random.bool()).inspect(|_| removed.clear());

                self.disk
                    .borrow_mut()
                    .bind(&[(other_folder, &other_name, swapped), (folder, &name, Some(moved))]);
                format!("{} {other_path} and", if swapped.is_some() { "swaps" } else { "moves" })
            }
            (10, None, Some(source)) if self.disk.borrow().nodes[source].kind == Type::File => {
                let data = self.disk.borrow().nodes[source].data.clone();

                create(Type::File, 0o644, &data);
                format!("copies {other_path} to")
            }
            (11, ..) if !self.plain => {
                create(Type::Link, 0o777, other_path.as_bytes());
                "links".into()
            }
            (12..15, ..) if kind != Some(Type::Folder) => {
                create(Type::Folder, 0o755, &[]);
                "makes the folder".into()
            }
            _ => {
                create(Type::File, 0o644, &self.content(random, &[]));
                "saves".into()
            }
        };
        [folder, other_folder].into_iter().chain(old).for_each(|id| self.disk.borrow_mut().flush(id));
        let disk = &mut *self.disk.borrow_mut();
        if let Some(old) = old.filter(|old| !disk.walk(self.root, &|_| true).iter().any(|(_, id)| id == old))
        {
            let below = disk.walk(old, &|_| true).into_iter().map(|(_, id)| id);
            below.chain([old]).for_each(|id| disk.nodes[id].gone = true);
        }
        let mut account = self.account.borrow_mut();
        account.removed.extend(removed);
        account.story.push(format!("user {} {what} {path}", self.number));
    }
}
