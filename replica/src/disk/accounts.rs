//! The names of this machine's users and groups.
//!
//! The C library's calls for this are unsafe, so the two files are read, and `getent` is asked about
//! the rest, such as the accounts of a directory server.

use state::{Digest, Hasher};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::process::{Command, Stdio};

/// How often one run may ask `getent`, for users and for groups. Other accounts then go by number.
const MAX_QUESTIONS: u32 = 4096;

/// The users and groups, as they were when this was made.
#[derive(Default)]
pub struct Accounts {
    pub(crate) users: Database,
    pub(crate) groups: Database,
    /// Changes with either file.
    pub(crate) version: Digest,
}

/// The users, or the groups.
#[derive(Default)]
pub(crate) struct Database {
    /// What `getent` calls it.
    title: &'static str,
    /// That of this process.
    pub own: u32,
    names: RefCell<BTreeMap<u32, Box<str>>>,
    numbers: RefCell<BTreeMap<Box<str>, Option<u32>>>,
    questions_left: Cell<u32>,
}

impl Accounts {
    pub(super) fn read() -> Self {
        let mut hasher = Hasher::default();
        let mut read = |title, own: u32| {
            let database =
                Database { title, own, questions_left: MAX_QUESTIONS.into(), ..Database::default() };
            let text = std::fs::read(format!("/etc/{title}")).unwrap_or_default();
            hasher.field(&text).number(own.into());
            database.learn(&text);
            database
        };
        let users = read("passwd", rustix::process::geteuid().as_raw());
        let groups = read("group", rustix::process::getegid().as_raw());
        Self { users, groups, version: hasher.digest() }
    }
}

impl Database {
    /// Takes in lines like `name:x:number:…`. Of two that disagree the first counts.
    fn learn(&self, text: &[u8]) {
        for line in text.split(|&byte| byte == b'\n') {
            let mut fields = line.split(|&byte| byte == b':').map(|field| str::from_utf8(field).ok());
            let name = fields.next().flatten().filter(|name| is_name(name));
            let number = fields.nth(1).flatten().and_then(|number| number.parse().ok());
            if let Some((name, number)) = name.zip(number) {
                self.names.borrow_mut().entry(number).or_insert_with(|| name.into());
                self.numbers.borrow_mut().entry(name.into()).or_insert(Some(number));
            }
        }
    }

    /// False if no more may be asked.
    fn ask(&self, key: &str) -> bool {
        let Some(left) = self.questions_left.get().checked_sub(1) else { return false };
        self.questions_left.set(left);
        match Command::new("getent").args([self.title, key]).stdin(Stdio::null()).output() {
            Ok(answer) => self.learn(&answer.stdout),
            Err(_) => self.questions_left.set(0),
        }
        true
    }

    /// Empty if it has none.
    pub(crate) fn name(&self, number: u32) -> Box<str> {
        let is_known = self.names.borrow().contains_key(&number);
        if !is_known && !self.ask(&number.to_string()) {
            return Box::default();
        }
        self.names.borrow_mut().entry(number).or_default().clone()
    }

    pub(crate) fn number(&self, name: &str) -> Option<u32> {
        let is_known = self.numbers.borrow().contains_key(name);
        if !is_name(name) || !(is_known || self.ask(name)) {
            return None;
        }
        *self.numbers.borrow_mut().entry(name.into()).or_default()
    }
}

/// Whether `getent` would take it for a name, and not for an option or a number.
fn is_name(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && !text.starts_with(['-', '+', '#', ' '])
        && !text.contains(char::is_control)
        && !text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::Database;

    #[test]
    fn the_first_line_counts_and_odd_ones_are_no_accounts() {
        let database = Database::default();
        database.learn(b"root:x:0:0::/:\ntoor:x:0:\n+nis:x:5:\n12:x:13:\nbad:x:y:\n\xff:x:7:\nann:x:1000");
        assert_eq!(
            [0, 5, 13, 7, 1000].map(|number| database.name(number).into_string()),
            ["root", "", "", "", "ann"]
        );
        assert_eq!(
            ["toor", "12", "bad", "--help"].map(|name| database.number(name)),
            [Some(0), None, None, None]
        );
    }
}
