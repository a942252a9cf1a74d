//! The active side of a sync: reads the options, connects, and runs.
//!
//! A [`Pair`] is all of the logic of a run, and does no I/O but through its channel and its disk.
//! [`main`] puts a command line, a transport and a terminal around it.

mod cli;
mod context;
mod control;
mod event;
mod front;
mod job;
mod peer;
mod reach;
mod run;
mod stored_name;
mod target;
mod tasks;

pub use cli::args::{command, fits_a_profile};
pub use cli::main;
pub use event::summary::Summary;
pub use event::ui::Ui;
pub use job::Job;
pub use reach::greeting::greet;
pub use run::Pair;
