//! An honest store in memory, which remembers the states that it has been through.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use storage::{Name, Range, Reply, Section, Storage};

pub(super) type Objects = BTreeMap<Name, Rc<Vec<u8>>>;

#[derive(Default)]
pub(super) struct Cloud {
    pub objects: RefCell<Objects>,
    /// All objects after each commit and each deletion of a pack, until the oracle takes them.
    pub moments: RefCell<Vec<Objects>>,
    /// The creates that are still on their way, each with how many other calls will overtake it.
    late: RefCell<Vec<(u64, Name, Vec<u8>)>>,
}

impl Cloud {
    pub(super) fn with(objects: Objects) -> Self {
        Self { objects: objects.into(), ..Self::default() }
    }

    pub(super) fn names(&self, section: Section) -> Vec<Name> {
        self.objects.borrow().keys().filter(|name| name.section() == Some(section)).copied().collect()
    }

    pub(super) fn create_late(&self, overtaken_by: u64, name: Name, bytes: &[u8]) {
        self.late.borrow_mut().push((overtaken_by, name, bytes.into()));
    }

    /// Lets the late creates arrive that are due after so many more calls.
    pub(super) fn pass(&self, calls: u64) {
        for (left, name, bytes) in self.late.take() {
            match left.checked_sub(calls) {
                Some(left) => self.create_late(left, name, &bytes),
                None => _ = self.put(name, &bytes),
            }
        }
    }

    fn put(&self, name: Name, bytes: &[u8]) -> bool {
        let mut objects = self.objects.borrow_mut();
        if objects.contains_key(&name) {
            return false;
        }
        objects.insert(name, Rc::new(bytes.into()));
        if let Name::Log(_) = name {
            self.moments.borrow_mut().push(objects.clone());
        }
        true
    }
}

impl Storage for Cloud {
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool> {
        Box::pin(async move { Ok(self.put(name, bytes)) })
    }

    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>> {
        let part = move |bytes: &Rc<Vec<u8>>| {
            let rest = bytes.get(range.offset as usize..).unwrap_or_default();
            rest[..rest.len().min(range.length as usize)].to_vec()
        };
        Box::pin(async move { Ok(self.objects.borrow().get(&name).map(part)) })
    }

    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>> {
        Box::pin(async move {
            let names = self.names(section).into_iter().filter(|name| Some(*name) > after);
            Ok(names.map(|name| (name, self.objects.borrow()[&name].len() as u64)).collect())
        })
    }

    fn delete(&self, name: Name) -> Reply<'_, ()> {
        Box::pin(async move {
            let mut objects = self.objects.borrow_mut();
            if objects.remove(&name).is_some() && matches!(name, Name::Pack(_)) {
                self.moments.borrow_mut().push(objects.clone());
            }
            Ok(())
        })
    }

    fn stranger(&self) -> Reply<'_, Option<String>> {
        Box::pin(async { Ok(None) })
    }
}
