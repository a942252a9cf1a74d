//! End-to-end tests of the two programs: real processes, folders and loopback sockets.

mod access;
mod bad_input;
mod disks;
mod habits;
mod harness;
mod history;
mod interruptions;
mod manual;
mod profiles;
mod relay;
mod released;
mod rules;
mod slips;
mod ssh;
mod syncing;
mod terminal;
mod transfers;
mod version1;
mod watching;
