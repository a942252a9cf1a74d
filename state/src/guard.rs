//! Refusals that the user can overrule.

/// The guard that refused a run. It says which consent would let the run go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guard {
    /// A known root is missing. `--merge` makes it anew.
    MissingRoot,
    /// Much would be deleted, or another disk stands where the files were. `--allow-mass-delete`
    /// deletes, and `--merge` copies back.
    Deletion,
    /// Files have gone back to earlier versions. `--allow-mass-delete` passes them on, and `--merge`
    /// makes them conflicts.
    Rollback,
}
