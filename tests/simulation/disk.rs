//! A machine's filesystems in memory, which can fail, lose power, or keep as little as exFAT.
//!
//! Names and attributes go through an ordered journal, as on ext4: a power cut keeps what a flush
//! has committed and a random part of the rest. A file's data is durable only once it is flushed.

use crate::growing::Growing;
use fastrand::Rng;
use replica::disk::{Filesystem, Stat, Type};
use state::Time;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Result};
use std::rc::Rc;
use std::time::Duration;

pub(crate) type Id = usize;
pub(crate) type Extended = BTreeMap<Vec<u8>, Vec<u8>>;
const TICK: Duration = Duration::from_millis(4);

#[derive(Clone)]
pub(crate) struct Node {
    pub kind: Type,
    /// A file's content, or a link's target.
    pub data: Rc<Vec<u8>>,
    durable: Rc<Vec<u8>>,
    pub children: BTreeMap<Vec<u8>, Id>,
    pub mode: u16,
    pub modified: Time,
    changed: Time,
    born: Time,
    /// A snapshot or a clone has the number of its original.
    inode: u64,
    pub extended: Extended,
    pub volume: usize,
    /// A folder that was removed, though a process may still have it open.
    pub gone: bool,
}

/// How to take back one part of a change.
#[derive(Clone)]
enum Undo {
    Name(Id, Vec<u8>, Option<Id>),
    Attributes(Id, u16, Time),
    Extended(Id, Extended),
}

/// How one filesystem differs from the next.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traits {
    pub extended_attributes: bool,
    pub birth_times: bool,
    /// Its seconds have 32 bits.
    pub clamps_times: bool,
    /// The product does not know it by name, and has to probe it.
    pub unknown: bool,
    /// A byte that no name may have.
    pub forbids: Option<u8>,
}

/// How a tree is copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Copying {
    /// Nothing that `stat` shows tells the two apart.
    Blocks,
    /// As by `cp -a`.
    Files,
    /// The same without extended attributes.
    BareFiles,
}

#[derive(Clone, Default)]
struct Volume {
    lossy: bool,
    traits: Traits,
    /// The changes that are not yet durable, oldest first. Each is atomic.
    journal: Vec<Vec<Undo>>,
}

#[derive(Clone)]
pub(crate) struct Disk {
    pub nodes: Vec<Node>,
    volumes: Vec<Volume>,
    pub clock: Duration,
    /// The seconds by which the clock is set wrong.
    pub clock_error: i64,
    /// What listings leave out, though it is there.
    pub unlisted: BTreeSet<Id>,
    pub growing: Option<Growing>,
    /// Differs between machines, and after a restart.
    pub boot: u64,
}

impl Disk {
    pub(crate) const TOP: Id = 0;

    pub(crate) fn new(boot: u64) -> Self {
        let mut disk = Self {
            nodes: Vec::new(),
            volumes: Vec::new(),
            clock: Duration::ZERO,
            clock_error: 0,
            unlisted: BTreeSet::new(),
            growing: None,
            boot,
        };
        disk.new_volume(false);
        disk
    }

    /// Gives the top folder of a new filesystem.
    pub(crate) fn new_volume(&mut self, lossy: bool) -> Id {
        self.volumes.push(Volume { lossy, ..Volume::default() });
        self.new_node(Type::Folder, 0o755, self.volumes.len() - 1)
    }

    pub(crate) fn new_node(&mut self, kind: Type, mode: u16, volume: usize) -> Id {
        let (now, (data, durable, children)) = (self.now(), Default::default());
        self.nodes.push(Node {
            kind,
            data,
            durable,
            children,
            mode,
            modified: now,
            changed: now,
            born: now,
            inode: self.nodes.len() as u64,
            extended: Extended::new(),
            volume,
            gone: false,
        });
        self.nodes.len() - 1
    }

    /// A durable copy that has no name yet. Other filesystems stay mounted in it.
    pub(crate) fn copy(&mut self, id: Id, how: Copying) -> Id {
        let mut node = self.nodes[id].clone();
        for child in node.children.values_mut() {
            if self.nodes[*child].volume == node.volume {
                *child = self.copy(*child, how);
            }
        }
        if how != Copying::Blocks {
            (node.inode, node.born, node.changed) = (self.nodes.len() as u64, self.now(), self.now());
        }
        if how == Copying::BareFiles {
            node.extended.clear();
        }
        node.durable = node.data.clone();
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// Coarse, like the kernel's, so that two edits can share a time.
    pub(crate) fn now(&self) -> Time {
        let time = TICK * (self.clock.as_nanos() / TICK.as_nanos()) as u32;
        Time {
            seconds: 1_700_000_000 + self.clock_error + time.as_secs() as i64,
            nanos: time.subsec_nanos() + 7,
        }
    }

    pub(crate) fn tick(&mut self) {
        self.clock += TICK;
    }

    pub(crate) fn is_lossy(&self, id: Id) -> bool {
        self.volumes[self.nodes[id].volume].lossy
    }

    pub(crate) fn traits(&self, id: Id) -> Traits {
        self.volumes[self.nodes[id].volume].traits
    }

    pub(crate) fn traits_mut(&mut self, id: Id) -> &mut Traits {
        &mut self.volumes[self.nodes[id].volume].traits
    }

    pub(crate) fn filesystem(&self, id: Id, full: bool) -> Filesystem {
        Filesystem {
            native: !self.is_lossy(id) && !self.traits(id).unknown,
            free: if full { 0 } else { 1 << 40 },
            ..Filesystem::default()
        }
    }

    pub(crate) fn stat(&self, id: Id) -> Stat {
        let node = &self.nodes[id];
        let (size, device) = (node.data.len() as u64, node.volume as u64);
        let has_holes = node.data.ends_with(&[0; 8192]);
        let &Node { kind, mode, modified, changed, inode, .. } = node;
        let born = Some(node.born).filter(|_| self.traits(id).birth_times);
        let stat = Stat { kind, mode, size, has_holes, modified, changed, born, inode, device, mount: 0 };
        let coarse = Time { seconds: modified.seconds & !1, nanos: 0 };
        if self.is_lossy(id) { Stat { mode: 0o777, modified: coarse, changed: coarse, ..stat } } else { stat }
    }

    /// The name as the folder spells it, and what it names.
    pub(crate) fn find(&self, folder: Id, name: &[u8]) -> Result<(Vec<u8>, Id)> {
        let children = &self.nodes[folder].children;
        let folded =
            || children.iter().find(|(other, _)| self.is_lossy(folder) && other.eq_ignore_ascii_case(name));
        children
            .get_key_value(name)
            .or_else(folded)
            .filter(|_| !self.nodes[folder].gone)
            .map(|(name, id)| (name.clone(), *id))
            .ok_or(ErrorKind::NotFound.into())
    }

    /// Binds or frees names, atomically.
    pub(crate) fn bind(&mut self, names: &[(Id, &[u8], Option<Id>)]) {
        let mut undo = Vec::new();
        for &(folder, name, id) in names {
            let children = &mut self.nodes[folder].children;
            let old = match id {
                Some(id) => children.insert(name.into(), id),
                None => children.remove(name),
            };
            undo.push(Undo::Name(folder, name.into(), old));
            id.into_iter().for_each(|id| self.nodes[id].changed = self.now());
        }
        self.volumes[self.nodes[names[0].0].volume].journal.push(undo);
    }

    pub(crate) fn set_attributes(&mut self, id: Id, mode: Option<u16>, time: Option<Time>) {
        let time = time.map(|time| match i32::try_from(time.seconds) {
            Err(_) if self.traits(id).clamps_times => {
                Time { seconds: time.seconds.clamp(i32::MIN.into(), i32::MAX.into()), nanos: 0 }
            }
            _ => time,
        });
        let (now, node) = (self.now(), &mut self.nodes[id]);
        self.volumes[node.volume].journal.push(vec![Undo::Attributes(id, node.mode, node.modified)]);
        (node.mode, node.modified, node.changed) =
            (mode.unwrap_or(node.mode), time.unwrap_or(node.modified), now);
    }

    pub(crate) fn set_extended(&mut self, id: Id, key: &[u8], value: Option<&[u8]>) {
        let (now, node) = (self.now(), &mut self.nodes[id]);
        self.volumes[node.volume].journal.push(vec![Undo::Extended(id, node.extended.clone())]);
        node.extended.remove(key);
        node.extended.extend(value.map(|value| (key.into(), value.into())));
        node.changed = now;
    }

    pub(crate) fn edit(&mut self, id: Id, edit: impl FnOnce(&mut Vec<u8>)) {
        let (now, node) = (self.now(), &mut self.nodes[id]);
        edit(Rc::make_mut(&mut node.data));
        (node.modified, node.changed) = (now, now);
        if node.kind == Type::Link {
            node.durable = node.data.clone();
        }
    }

    pub(crate) fn flush(&mut self, id: Id) {
        let node = &mut self.nodes[id];
        node.durable = node.data.clone();
        let journal = &mut self.volumes[node.volume].journal;
        let touches = |undo: &Undo| matches!(undo, Undo::Name(touched, ..) | Undo::Attributes(touched, ..) | Undo::Extended(touched, _) if *touched == id);
        journal.drain(
            ..journal.iter().rposition(|change| change.iter().any(touches)).map_or(0, |last| last + 1),
        );
    }

    /// FUSE ignores `syncfs`.
    pub(crate) fn flush_all(&mut self, id: Id) {
        let volume = self.nodes[id].volume;
        if !self.is_lossy(id) {
            self.volumes[volume].journal.clear();
            self.nodes
                .iter_mut()
                .filter(|node| node.volume == volume)
                .for_each(|node| node.durable = node.data.clone());
        }
    }

    /// Takes back each journal but for as many changes as `kept` says, given its length.
    pub(crate) fn roll_back(&mut self, mut kept: impl FnMut(usize) -> usize) {
        for volume in &mut self.volumes {
            let lost = volume.journal.split_off(kept(volume.journal.len()));
            volume.journal.clear();
            for undo in lost.into_iter().flatten().rev() {
                match undo {
                    Undo::Name(folder, name, Some(old)) => _ = self.nodes[folder].children.insert(name, old),
                    Undo::Name(folder, name, None) => _ = self.nodes[folder].children.remove(&name),
                    Undo::Extended(id, old) => self.nodes[id].extended = old,
                    Undo::Attributes(id, mode, time) => {
                        (self.nodes[id].mode, self.nodes[id].modified) = (mode, time)
                    }
                }
            }
        }
    }

    pub(crate) fn cut_power(&mut self, random: &mut Rng) {
        self.boot = random.u64(..);
        self.roll_back(|length| random.usize(..=length));
        for node in self.nodes.iter_mut().filter(|node| !Rc::ptr_eq(&node.data, &node.durable)) {
            match random.u8(..4) {
                0 => node.durable = node.data.clone(),
                1 if node.data.starts_with(&node.durable) => {
                    node.durable =
                        node.data[..random.usize(node.durable.len()..=node.data.len())].to_vec().into()
                }
                _ => {}
            }
            node.data = node.durable.clone();
        }
    }

    /// All that lies below `folder`, by path.
    pub(crate) fn walk(&self, folder: Id, enter: &impl Fn(&[u8]) -> bool) -> Vec<(String, Id)> {
        let mut found = Vec::new();
        for (name, &id) in self.nodes[folder].children.iter().filter(|(name, _)| enter(name)) {
            let name = String::from_utf8_lossy(name);
            found.push((name.to_string(), id));
            found.extend(self.walk(id, enter).into_iter().map(|(path, id)| (format!("{name}/{path}"), id)));
        }
        found
    }
}
