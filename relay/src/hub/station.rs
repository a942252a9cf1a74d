//! A registered server.

use crate::message::Locator;
use link::tls::KeyId;
use link::{Allowance, Channel};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub(super) struct Station {
    pub key: KeyId,
    locators: Vec<Locator>,
    pub channel: Rc<Channel>,
    pub has_left: Cell<bool>,
    /// The most bytes to move at once, so that a limited rate is even.
    pub portion: usize,
    /// What all its connections together may carry to it, and from it.
    pub rates: Option<[RefCell<Allowance>; 2]>,
}

impl Station {
    pub(super) fn new(key: KeyId, locators: Vec<Locator>, channel: Rc<Channel>, rate: Option<u64>) -> Self {
        let portion = rate.map_or(u64::MAX, |rate| rate / 20).clamp(1, 1 << 20);
        let rates = rate.map(|rate| [(); 2].map(|()| Allowance::new(rate, portion).into()));
        Self { key, locators, channel, has_left: Cell::default(), portion: portion as usize, rates }
    }

    pub(super) fn is(&self, key: KeyId, locator: &Locator) -> bool {
        self.key == key && self.locators.contains(locator)
    }
}
