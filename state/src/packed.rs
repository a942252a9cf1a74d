//! A tree as bytes from which one folder at a time can be read. See `docs/formats.md`.
//!
//! A file takes a third of what its entry does, and a folder's digest and totals are known without its
//! children. So a run makes entries only where something has changed.

use crate::entry::Packed;
use crate::sizes::Sizes;
use crate::{Digest, Entry, File, Folder, Kind, Mode, Node, RelPath, Stamp, Time, Totals};
use std::ops::Range;
use std::rc::Rc;
use tlv::{Fields, put_number};

/// The kind, in the low bits of a record's tag.
const FILE: u8 = 0;
const LINK: u8 = 1;
const FOLDER: u8 = 2;
const KIND: u8 = 3;
/// The other bits. A mode or a time is left out if it is that of the last record which had one.
const COARSE: u8 = 4;
const NEW_MODE: u8 = 8;
const NEW_TIME: u8 = 16;

/// What the records so far in one folder have said.
#[derive(Default)]
struct Context {
    name: Vec<u8>,
    mode: Mode,
    time: Time,
}

/// `None` unless all of `tree` is read, and none of it skipped or corrupt.
pub fn pack(tree: &Entry, stamps: bool) -> Option<Vec<u8>> {
    tree.digest().filter(|_| tree.is_whole())?;
    let mut packer = Packer { out: Vec::new(), stamps };
    // The root has no name, so it is the one child of a folder that has no record.
    let top = packer.children(&[tree.named(b"root")])?;
    packer.out.extend((top.start as u64).to_be_bytes());
    Some(packer.out)
}

/// The inverse of [`pack`]. The caller has to know by a checksum that the bytes are right, since most are
/// not looked at before they are needed.
pub fn unpack(bytes: Vec<u8>) -> Option<Entry> {
    let (records, start) = bytes.split_last_chunk()?;
    let range = usize::try_from(u64::from_be_bytes(*start)).ok()?..records.len();
    let top = Records { bytes: Rc::new(bytes), range }.unpack();
    top.first().filter(|root| root.is_folder()).map(|root| root.named(b""))
}

struct Packer {
    out: Vec<u8>,
    stamps: bool,
}

impl Packer {
    /// Adds all that is below `children`, and then their own records, whose place it gives.
    fn children(&mut self, children: &[Entry]) -> Option<Range<usize>> {
        let folders = children.iter().filter(|child| child.is_folder());
        let below: Option<Vec<_>> = folders.map(|folder| self.children(folder.opened().children())).collect();
        let (mut below, mut context, start) = (below?.into_iter(), Context::default(), self.out.len());
        for child in children {
            self.start_record(child, &mut context);
            match &child.kind {
                Kind::File(file) => {
                    put_number(&mut self.out, file.size);
                    self.hashes(file.fingerprint.get()?, file.stamp.get());
                }
                Kind::Link(target) => self.bytes(target),
                Kind::Folder(folder) => {
                    let (Totals { files, folders, bytes, .. }, place) = (child.totals(), below.next()?);
                    for number in [files, folders, bytes, place.start as u64, place.len() as u64] {
                        put_number(&mut self.out, number);
                    }
                    self.hashes(&folder.digest()?, folder.stamp);
                }
                Kind::Skipped(_) => return None,
            }
        }
        Some(start..self.out.len())
    }

    /// The name, the tag, and the mode and time if they are new.
    fn start_record(&mut self, entry: &Entry, context: &mut Context) {
        let shared = context.name.iter().zip(&*entry.name).take_while(|(old, new)| old == new).count();
        put_number(&mut self.out, shared as u64);
        self.bytes(&entry.name[shared..]);
        (*entry.name).clone_into(&mut context.name);

        let (kind, mode, time) = match &entry.kind {
            Kind::File(file) => (if file.coarse { FILE | COARSE } else { FILE }, file.mode, file.time),
            Kind::Folder(folder) => (FOLDER, folder.mode, context.time),
            _ => (LINK, context.mode, context.time),
        };
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        self.out.push(kind | flag(mode != context.mode, NEW_MODE) | flag(time != context.time, NEW_TIME));
        if mode != context.mode {
            put_number(&mut self.out, mode.map_or(0, |mode| u64::from(mode) + 1));
        }
        if time != context.time {
            // The files of one folder are often of about one age.
            put_number(&mut self.out, (time.seconds ^ context.time.seconds) as u64);
            put_number(&mut self.out, time.nanos.into());
        }
        (context.mode, context.time) = (mode, time);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        put_number(&mut self.out, bytes.len() as u64);
        self.out.extend_from_slice(bytes);
    }

    fn hashes(&mut self, digest: &Digest, stamp: Stamp) {
        self.out.extend(digest.0);
        self.out.extend(if self.stamps { stamp.0 } else { 0 }.to_be_bytes());
    }
}

/// The children of one folder.
struct Records {
    bytes: Rc<Vec<u8>>,
    range: Range<usize>,
}

impl std::fmt::Debug for Records {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "packed at {:?}", self.range)
    }
}

impl Packed for Records {
    fn unpack(&self) -> Box<[Entry]> {
        let mut children = Vec::<Entry>::new();
        self.read(true, |name, kind| {
            let is_sound =
                RelPath::check_name(name).is_ok() && children.last().is_none_or(|last| *last.name < *name);
            children.extend(is_sound.then(|| Node::new(name, kind)));
            is_sound
        });
        children.into()
    }

    fn all(&self, visit: &mut dyn FnMut(&[u8], &Kind) -> bool) -> bool {
        self.read(true, |name, kind| visit(name, &kind))
    }

    fn each_file(&self, sizes: &Sizes, visit: &mut dyn FnMut(&File)) {
        self.read(false, |_, kind| {
            if !matches!(&kind, Kind::File(file) if !sizes.contains(file.size)) {
                kind.each_file(sizes, visit);
            }
            true
        });
    }
}

fn number<T: TryFrom<u64>>(input: &mut Fields<'_>) -> Option<T> {
    input.number().ok()?.try_into().ok()
}

fn bytes<'a>(input: &mut Fields<'a>) -> Option<&'a [u8]> {
    let length = number(input)?;
    input.take(length).ok()
}

fn hashes(input: &mut Fields<'_>) -> Option<(Digest, Stamp)> {
    Some((Digest(input.array().ok()?), Stamp(u64::from_be_bytes(input.array().ok()?))))
}

impl Records {
    /// Hands `take` each child, with its name if `with_names`, until that gives false. True if it never did.
    fn read(&self, with_names: bool, mut take: impl FnMut(&[u8], Kind) -> bool) -> bool {
        let mut input = Fields(self.bytes.get(self.range.clone()).unwrap_or_default());
        let mut context = Context::default();
        while let Some((shared, rest)) = number(&mut input).zip(bytes(&mut input)) {
            if with_names {
                context.name.truncate(shared);
                context.name.extend_from_slice(rest);
            }
            let Some(kind) = self.kind(&mut input, &mut context) else { break };
            if !take(&context.name, kind) {
                return false;
            }
        }
        true
    }

    /// What follows the name in a record.
    #[inline(always)]
    fn kind(&self, input: &mut Fields<'_>, context: &mut Context) -> Option<Kind> {
        let tag = input.byte().ok()?;
        if tag & NEW_MODE != 0 {
            context.mode = number::<u16>(input)?.checked_sub(1);
        }
        if tag & NEW_TIME != 0 {
            let seconds = context.time.seconds ^ number::<u64>(input)? as i64;
            context.time = Time { seconds, nanos: number(input).filter(|&nanos| nanos < 1_000_000_000)? };
        }
        let Context { mode, time, .. } = *context;
        Some(match tag & KIND {
            FILE => {
                let (size, (fingerprint, stamp), coarse) =
                    (number(input)?, hashes(input)?, tag & COARSE != 0);
                let (fingerprint, stamp) = (fingerprint.into(), stamp.into());
                Kind::File(File { size, time, mode, fingerprint, stamp, coarse, corrupt: false })
            }
            LINK => Kind::Link(bytes(input)?.into()),
            FOLDER => {
                let (files, folders, bytes) = (number(input)?, number(input)?, number(input)?);
                let (start, length): (usize, usize) = (number(input)?, number(input)?);
                // So that no folder can lie in itself.
                let range = start..start.checked_add(length).filter(|&end| end <= self.range.start)?;
                let (records, (digest, stamp)) = (Self { bytes: self.bytes.clone(), range }, hashes(input)?);
                let totals = Totals { files, folders, bytes, ..Totals::default() };
                Kind::Folder(Folder::packed(mode, stamp, digest, totals, Rc::new(records)))
            }
            _ => return None,
        })
    }
}
