//! What every job of this process uses.

use link::Reactor;
use replica::Store;
use state::Problem;
use std::cell::Cell;
use std::rc::Rc;

pub(crate) struct Context {
    pub reactor: Rc<Reactor>,
    pub home: Store,
    /// Whether the token of `--pair` has been used, so that reconnecting does not try it again.
    pub paired: Cell<bool>,
}

impl Context {
    pub(crate) fn new() -> Result<Self, Problem> {
        Ok(Self { reactor: Reactor::new()?, home: settings::home()?, paired: Cell::default() })
    }
}
