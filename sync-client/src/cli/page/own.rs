//! The sync that the page runs for a pair. The first screen describes this very job, so that a click
//! does what its card says.

use crate::cli::args::Args;
use crate::cli::lasting::word;
use crate::cli::resolve;
use crate::job::{Job, Recipe};
use crate::tasks::record;
use crate::tasks::status::{self, PairStatus};
use replica::Store;
use state::{Direction, Hasher, Problem, Side};

/// As the pair's last sync was asked for, or else as its profile says. Of several, none is guessed.
pub(super) fn recipe(pair: &PairStatus, args: &Args) -> Result<Recipe, Problem> {
    match (record::recipe(&pair.notes), &pair.profiles[..]) {
        (Some(recipe), _) => Ok(recipe),
        (None, [name]) => {
            let config = args.config.iter().map(|file| word("config", file.as_ref()));
            let rest = config.chain([word("profile", name.as_ref())]).collect();
            Ok(Recipe { folder: ".".into(), flags: Vec::new(), rest })
        }
        _ => Err(Problem::failed(
            "the page does not know this pair's options yet. Sync it once from the command line",
        )),
    }
}

/// A plain sync. The paths in its flags start in the folder of `recipe`.
pub(super) fn job(home: &Store, pair: &PairStatus, recipe: &Recipe) -> Result<Job, Problem> {
    let unattended = ["--watch=false", "--confirm=false", "--batch"].map(Into::into);
    let words = recipe.flags.iter().cloned().chain(unattended).chain(recipe.rest.clone());
    let mut jobs = resolve::resolve(&super::read_args(words)?)?;
    match jobs.pop() {
        Some((job, _)) if jobs.is_empty() && pair.is_for(home, &job) => Ok(Job { recipe: None, ..job }),
        _ => Err(Problem::failed(
            "this pair's profile or paths now lead to other folders, so the page leaves it alone",
        )),
    }
}

/// Stands for all that a card says of `job`. The page hands it back with each action.
pub(super) fn token(job: &Job, recipe: &Recipe) -> String {
    let mut hasher = Hasher::default();
    hasher.field(status::roots(job)[0].as_bytes()).field(course(job).as_bytes());
    recipe.flags.iter().chain(&recipe.rest).for_each(|word| _ = hasher.field(word.as_encoded_bytes()));
    hasher.digest().to_string()
}

/// Which way changes go.
pub(super) fn course(job: &Job) -> &'static str {
    match job.direction {
        Direction::Both => "both",
        Direction::Toward(Side::Remote) => "push",
        Direction::Toward(Side::Local) => "pull",
        Direction::Mirror(Side::Remote) => "mirror-push",
        Direction::Mirror(Side::Local) => "mirror-pull",
    }
}
