//! The rights that the operator lets clients give away.

use state::properties::Classes;

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Rights")]
pub(crate) struct Rights {
    /// Let clients set owners, groups and set-id bits. If the server runs as root, that makes each writing client as good as root
    #[arg(long, hide_short_help = true)]
    allow_owners: bool,
    /// Let clients set ACLs
    #[arg(long, hide_short_help = true)]
    allow_acls: bool,
    /// Let clients set extended attributes outside user.*, such as file capabilities, and read trusted.*
    #[arg(long, hide_short_help = true)]
    allow_xattrs: bool,
}

impl Rights {
    /// What clients may not set.
    pub(crate) fn withheld(&self) -> Classes {
        let all = [
            (self.allow_owners, Classes::OWNERS | Classes::SET_ID),
            (self.allow_acls, Classes::ACLS),
            (self.allow_xattrs, Classes::TRUSTED | Classes::SYSTEM),
        ];
        all.into_iter()
            .filter(|(is_allowed, _)| !is_allowed)
            .fold(Classes::NONE, |all, (_, classes)| all | classes)
    }

    /// The same for `--stdio`. Whoever can log in could set all that himself, unless sshd forces
    /// this command on him in place of his own.
    pub(crate) fn withheld_from_login(&self) -> Classes {
        if std::env::var_os("SSH_ORIGINAL_COMMAND").is_some() { self.withheld() } else { Classes::NONE }
    }
}
