//! Refusing a directory that is not the one that held the files.

use crate::disk::{Handle, Open, Type};
use state::text::count;
use state::{Entry, File, Guard, Problem};

/// Why a root cannot be used, and the guard behind that if the user can overrule it.
pub(crate) struct Refusal {
    pub problem: Problem,
    pub guard: Option<Guard>,
}

impl Refusal {
    pub(crate) fn by(guard: Guard, text: impl std::fmt::Display) -> Self {
        Self { problem: Problem::refused(text), guard: Some(guard) }
    }

    /// For the folder `name`, where only `left` of the `known` files are.
    pub(crate) fn of_stranger(name: &str, left: u64, known: &Entry) -> Self {
        let left = if left == 0 { "none".into() } else { format!("only {left}") };
        let text = format!(
            "{name} is not the same folder as last time, and holds {left} of the {} that were there. Nothing was changed. \
             If its disk is not mounted, mount it. Otherwise run with --merge to fill it from the other side, \
             or with --allow-mass-delete to delete them there too",
            count(known.totals().files, "file")
        );
        Self::by(Guard::Deletion, text)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self { problem, guard: None }
    }
}

/// How many of the files and links in `known` are in `folder`. The count stops at `enough`.
pub(crate) fn count_present(folder: &Handle, known: &Entry, enough: u64) -> u64 {
    let mut present = 0;
    for child in known.children() {
        if present >= enough {
            break;
        }
        present += match child.is_folder() {
            true => folder
                .open(&child.name, Open::Folder)
                .map_or(0, |inner| count_present(&inner, child, enough - present)),
            false => folder.stat_at(&child.name).is_ok_and(|stat| stat.kind != Type::Folder).into(),
        };
    }
    present
}

/// Whether `folder` has every file and link in `known`, and no file in a version from before.
pub(crate) fn is_up_to_date(folder: &Handle, known: &Entry) -> bool {
    known.children().iter().filter(|child| child.totals().files > 0).all(|child| {
        if child.is_folder() {
            return folder.open(&child.name, Open::Folder).is_ok_and(|inner| is_up_to_date(&inner, child));
        }
        folder.stat_at(&child.name).is_ok_and(|stat| {
            let is_earlier = |file: &File| {
                let is_rounded = file.coarse || stat.modified.nanos == 0;
                stat.modified < file.time
                    && !(stat.size == file.size && stat.modified.could_stand_for(file.time, is_rounded))
            };
            stat.kind != Type::Folder && !child.file().is_some_and(is_earlier)
        })
    })
}

/// Whether `known` has files, and `folder` holds none of them.
pub(crate) fn lost_everything(folder: &Handle, known: &Entry) -> bool {
    known.totals().files > 0 && count_present(folder, known, 1) == 0
}
