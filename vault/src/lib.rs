//! A replica that lies, encrypted, on storage that is not trusted. `docs/vault.md` says what it
//! promises, and `docs/vault-format.md` how it is stored.
//!
//! A [`Vault`] gives a tree and takes steps, as a replica on disk does. It knows nothing of plans, or
//! of what kind of [`storage::Storage`] it is on. Each module uses only those before it here:
//! `format`, `device`, `site`, `log` and `keyring`, `pending`, `content`, `tree`, `vault`, and then the rest,
//! each of which adds one job to a vault.

mod batch;
mod content;
mod device;
mod download;
mod format;
mod history;
mod keyring;
mod lineage;
mod log;
mod open;
mod pending;
mod properties;
mod site;
mod tree;
mod upkeep;
mod vault;

pub use batch::Batch;
pub use device::health::Health;
pub use device::places::Place;
pub use download::Download;
pub use open::{Access, Asking};
pub use upkeep::audit::Damage;
pub use vault::{Consent, Vault};

/// Feeds `bytes` to each parser of the format, for the fuzzer.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    use format::{commit::Commit, key_file, keys::Keys, node, pack};
    let keys = Keys::new([0; 16], [0; 32]);
    let pack = pack::PackRef { hash: storage::Hash::default(), size: bytes.len() as u64, salt: [0; 32] };
    let _ =
        (key_file::parse_marker(bytes), key_file::KeyFile::parse(bytes).map(|file| file.is_signed(&keys)));
    let _ = (Commit::open(&keys, 9, bytes), Commit::parse(bytes, 9), pack.table(&keys, bytes));
    let _ = pack::parse_table(bytes, storage::MAX_OBJECT)
        .map(|table| content::catalog::Catalog::default().add(pack, &table));
    let _ = (
        node::Listing::decode(bytes),
        node::Change::decode_all(bytes),
        format::commit::parse_pending(bytes).count(),
    );
}

#[cfg(test)]
mod tests;
