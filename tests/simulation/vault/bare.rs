//! What a device that has nothing but the secret can get out of a store.

use super::store::Cloud;
use crate::disk::Disk;
use crate::process::{Kernel, Process};
use crate::user::Content;
use replica::{Piece, Store};
use state::{Problem, RelPath, Source, Time};
use std::collections::BTreeMap;
use std::rc::Rc;
use vault::{Access, Consent, Place, Vault};

/// The files of one commit's tree.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Version {
    /// What a [`Source`] calls the tree.
    name: String,
    pub files: BTreeMap<RelPath, Content>,
}

pub(super) struct Bare<'a>(Vault<'a>);

fn must<T>(what: impl std::fmt::Display, task: impl Future<Output = Result<T, Problem>>) -> T {
    let result = turn::complete(task).expect("a deadlock");
    result.unwrap_or_else(|problem| panic!("a bare device cannot read {what}: {problem}"))
}

impl<'a> Bare<'a> {
    pub(super) fn open(cloud: &'a Cloud, secret: &str) -> Self {
        let process = Process::new(&Rc::new(Disk::new(0).into()), 0);
        let place = Place::new(&Store { disk: Rc::new(Kernel(process)), path: "/state".into() }, "store");
        let mut access = Access::default();
        access.dry_run = true;
        let mut vault = must("the keys", Vault::open(cloud, &place, access, &mut |_| Ok(secret.into())))
            .expect("a vault");
        must("the log", vault.begin(Consent::None));
        Self(vault)
    }

    fn read(&mut self, source: &Source) -> Content {
        must(format_args!("{} of {:?}", source.path, source.kept), async {
            let (mut download, mut bytes) = (self.0.download(source).await?, Vec::new());
            loop {
                match self.0.next_piece(&mut download).await? {
                    Piece::Data(data) => bytes.extend_from_slice(&data),
                    Piece::Zeros(length) => bytes.extend(vec![0; length as usize]),
                    Piece::End(_) => return Ok(Rc::new(bytes)),
                    Piece::Abort(problem) => return Err(problem),
                    Piece::Reuse { .. } | Piece::Resume(_) => panic!("it has nothing to build on"),
                }
            }
        })
    }

    /// Reads all of the last tree.
    pub(super) fn present(&mut self) -> Version {
        let (name, tree) = must("the tree", self.0.tree_at(Time { seconds: i64::MAX, nanos: 0 }));
        let paths = state::walk(RelPath::default(), &tree).filter(|(_, entry)| entry.file().is_some());
        let read =
            |(path, _): (RelPath, _)| (path.clone(), self.read(&Source { kept: Some(name.clone()), path }));
        Version { files: paths.map(read).collect(), name }
    }

    pub(super) fn check_it_has(&mut self, Version { name, files }: &Version) {
        for (path, content) in files {
            let source = Source { kept: Some(name.clone()), path: path.clone() };
            assert!(self.read(&source) == *content, "{path} of {name} has changed");
        }
    }

    /// Reads every version that the history lists.
    pub(super) fn history(&mut self) -> Vec<Content> {
        let records = must("the history", self.0.records(None, &RelPath::default()));
        assert_eq!(self.0.take_notices(), [""; 0]);
        let files = records.iter().filter(|record| record.deed.keeps() && record.kept.entry.file().is_some());
        files.map(|record| self.read(&record.kept.source())).collect()
    }
}
