//! The names that tlvsync keeps for itself in a tree.

use crate::disk::Disk;

/// The folder that holds the history of a filesystem other than the state's.
pub(crate) const ANNEX: &[u8] = b".tlvsync";

/// The file at the top of a folder that is a vault, and so no tree to be synchronized as it is.
pub const VAULT_MARKER: &str = "tlvsync-vault";

/// A fresh name for something that is not yet, or no longer, part of the tree.
pub(crate) fn staging_name(disk: &dyn Disk) -> Vec<u8> {
    format!(".tlvsync-{:016x}", disk.random()).into_bytes()
}

pub(crate) fn is_staging_name(name: &[u8]) -> bool {
    name.len() == 25
        && name[..9].eq_ignore_ascii_case(b".tlvsync-")
        && name[9..].iter().all(u8::is_ascii_hexdigit)
}

/// Whether a name is ours, in any spelling that some filesystem takes for it. Such a name is never
/// listed, read or written for a peer.
pub fn is_reserved(name: &[u8]) -> bool {
    let bare = &name[..name.iter().rposition(|byte| !b". ".contains(byte)).map_or(0, |last| last + 1)];
    bare.eq_ignore_ascii_case(ANNEX) || is_staging_name(bare)
}

/// Whether FUSE or NFS made this name, for a file that was deleted or replaced while it was open.
pub(crate) fn is_ghost(name: &[u8]) -> bool {
    let number = name.strip_prefix(b".fuse_hidden").or_else(|| name.strip_prefix(b".nfs"));
    number.is_some_and(|number| number.len() >= 16 && number.iter().all(u8::is_ascii_hexdigit))
}
