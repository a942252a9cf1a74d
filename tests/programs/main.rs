//! End-to-end tests of the two programs: real processes, folders and loopback sockets.

mod access;
mod bad_input;
mod disks;
mod habits;
mod harness;
mod history;
mod identity;
mod in_use;
mod interruptions;
mod manual;
mod profiles;
mod relay;
mod released;
mod rights;
mod rules;
mod slips;
mod ssh;
mod syncing;
mod terminal;
mod transfers;
mod units;
mod version1;
mod watching;
mod weak;
