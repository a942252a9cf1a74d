//! The flags for what travels of a file beside its content.

use state::Problem;
use state::properties::{Classes, Selection};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Metadata")]
pub(crate) struct Metadata {
    /// Sync the extended attributes user.* of files and folders
    #[arg(long)]
    xattrs: bool,
    /// Like --xattrs, and add the attributes that match, like 'trusted.*', or after a ! leave them out; repeatable. The last match counts
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    xattr_pattern: Vec<String>,
    /// Sync POSIX access and default ACLs
    #[arg(long)]
    acls: bool,
    /// Sync owners and groups, by name and then by number, and with them the set-id bits
    #[arg(long)]
    owners: bool,
    /// With --owners or --acls: match users and groups by number, and not by name
    #[arg(long)]
    numeric_ids: bool,
    /// Leave the permissions of files and folders as they are on both sides. A new one gets those of its original
    #[arg(long)]
    pub no_perms: bool,
    /// Leave symbolic links as they are on both sides
    #[arg(long)]
    pub no_links: bool,
}

fn pattern(text: &str) -> Result<String, String> {
    let name = text.strip_prefix('!').unwrap_or(text);
    let is_wild = |start: &str| start.contains(['*', '?']);
    match name.split('.').next().unwrap_or_default() {
        _ if text.len() > Selection::MAX_PATTERN => {
            Err(format!("a pattern has at most {} bytes", Selection::MAX_PATTERN))
        }
        start if is_wild(start) || (name.contains('.') && !start.is_empty()) => Ok(text.into()),
        _ => {
            Err("the name of an attribute starts with its namespace, as in 'user.xdg.*' or '!user.cache'"
                .into())
        }
    }
}

impl Metadata {
    pub(super) fn selection(&self) -> Result<Selection, Problem> {
        if self.xattr_pattern.len() > Selection::MAX_PATTERNS {
            return Err(Problem::failed(format_args!(
                "give --xattr-pattern at most {} times",
                Selection::MAX_PATTERNS
            )));
        }
        let reaches_out = |pattern: &String| !pattern.starts_with('!') && !pattern.starts_with("user.");
        let all = [
            (self.xattrs || !self.xattr_pattern.is_empty(), Classes::USER),
            (self.xattr_pattern.iter().any(reaches_out), Classes::ATTRIBUTES),
            (self.acls, Classes::ACLS),
            (self.owners, Classes::OWNERS),
            (self.owners && !self.no_perms, Classes::SET_ID),
        ];
        let mut selection = Selection::default();
        selection.classes = all
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .fold(Classes::NONE, |all, (_, classes)| all | classes);
        (selection.patterns, selection.numeric_ids) =
            (self.xattr_pattern.clone(), self.numeric_ids && !selection.is_empty());
        Ok(selection)
    }
}
