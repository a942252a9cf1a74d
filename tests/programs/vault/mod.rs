//! `--vault`: devices that meet in a folder, on a server, over ssh or in a bucket.

mod bucket;
mod copies;
mod damage;
mod devices;
mod history;
mod interruptions;
mod keys;
mod metadata;
mod refusals;
mod served;
mod syncing;
mod watching;
