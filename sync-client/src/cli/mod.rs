//! From a command line to jobs with their front ends, and back to an exit status.

pub(crate) mod args;
mod habits;
mod lasting;
mod metadata;
mod page;
mod profile_name;
mod recipe;
mod resolve;
mod steering;
mod vault_flags;

use crate::context::Context;
use crate::control::place;
use crate::event::Event;
use crate::event::hooks::{self, AFTER, BEFORE};
use crate::event::ui::Ui;
use crate::front::around::Around;
use crate::front::ask::Prompt;
use crate::front::console::Console;
use crate::front::hook::ConflictHook;
use crate::front::json::Json;
use crate::front::progress::ProgressLine;
use crate::front::text::Text;
use crate::job::Job;
use crate::reach::{SERVE_PARENT, sightings};
use crate::tasks;
use args::{Args, OnConflict};
use state::text::printable;
use state::{Problem, Sides};
use std::cell::Cell;
use std::ffi::OsString;
use std::io::{IsTerminal, stderr, stdin, stdout};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::rc::Rc;

/// The `sync-client` program.
pub fn main(words: Vec<OsString>) -> ExitCode {
    if let [_, flag, root, sibling] = &words[..]
        && flag == SERVE_PARENT
    {
        return sync_server::serve_parent(root.as_ref(), sibling.as_ref());
    }
    if let [_, flag, rest @ ..] = &words[..]
        && flag == page::SERVE_PAGE
    {
        return page::answer(rest).into();
    }
    ExitCode::from(match Args::read(words) {
        Ok(args) => run(&args).unwrap_or_else(|problem| ui(&args, &Job::default(), None).fail(&problem)),
        Err(error) => settings::explain(&error),
    })
}

/// Gives the exit status: of several jobs, the worst.
fn run(args: &Args) -> Result<u8, Problem> {
    let context = Context::new()?;
    if let Some(port) = args.watching.web {
        return context.reactor.run(page::serve(&context, args, port))?;
    }
    if steering::is_asked(args) {
        return context.reactor.run(steering::run(
            &context,
            args.clone(),
            &ui(args, &Job::default(), None),
        ))?;
    }
    if args.network.peers {
        let sightings = context.reactor.run(sightings(&context, args.network.timeout))??;
        ui(args, &Job::default(), None).report(Event::Peers(&sightings));
        return Ok(0);
    }
    if let Some(name) = args.network.peer.as_ref().filter(|_| args.forget && args.roots.is_empty()) {
        return tasks::forget_peer(&context, name, args.dry_run, &ui(args, &Job::default(), None))
            .map(|()| 0);
    }
    let jobs = jobs(&context, args)?;
    let alone = jobs.len() == 1;
    let mut uis: Vec<_> =
        jobs.iter().map(|(job, args)| ui(args, job, job.profile.as_deref().filter(|_| !alone))).collect();
    Ui::take_turns(&mut uis);
    let (watches, others): (Vec<_>, Vec<_>) =
        jobs.into_iter().map(|(job, _)| job).zip(&uis).partition(|(job, _)| job.watch);
    let worst = Cell::new(0);
    let note = |status: u8| worst.set(worst.get().max(status));
    let mut running = turn::Tasks::default();
    for (job, ui) in watches {
        let watch = tasks::watch::watch(&context, job, ui, alone);
        running.add(async move { note(ui.beside(watch).await) });
    }
    running.add(async {
        for (job, ui) in others.into_iter().take_while(|_| !turn::stopping()) {
            note(ui.beside(tasks::once(&context, job, ui)).await);
        }
    });
    context.reactor.run(running.finish())?;
    Ok(worst.get())
}

/// An answer to a running watch is one run, even if the profile says `watch = true`. As a second
/// watch it would wait, and give its consent on some later day.
fn jobs(context: &Context, args: &Args) -> Result<Vec<(Job, Args)>, Problem> {
    let jobs = resolve::resolve(args)?;
    let is_second = |job: &Job| job.watch && place::is_watched(&context.home, &tasks::name_of_pair(job));
    if args.watch || !args.is_for_one_run() || !jobs.iter().any(|(job, _)| is_second(job)) {
        return Ok(jobs);
    }
    let mut once = args.clone();
    once.given.insert(1, "--watch=false".into());
    resolve::resolve(&once)
}

/// A terminal has a reader who knows the time, and the journal adds its own.
fn is_file(stream: impl AsFd) -> bool {
    rustix::fs::fstat(stream).is_ok_and(|stat| rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file())
}

/// The front ends that `args` ask for. `label` is the profile, where several share the output.
fn ui(args: &Args, job: &Job, label: Option<&str>) -> Ui {
    let output = &args.output;
    let is_capable = stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
    let console = Rc::new(Console {
        label: label.map(state::text::harmless),
        quiet: output.quiet,
        colour: is_capable && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        has_times: [job.watch && is_file(stdout()), job.watch && is_file(stderr())],
        has_progress_line: Cell::default(),
    });
    let mut ui = Ui::new((output.verbose || output.json) && !output.quiet, job.watch);
    ui.hides_known_conflicts = output.quiet && !output.json && !args.dry_run && !stdout().is_terminal();
    ui.route = job.route.clone();
    ui.add_front(console.clone());
    match output.json {
        true => ui.add_front(Json { console: console.clone() }),
        false => ui.add_front(Text::new(&console, output.verbose)),
    }
    if is_capable && stderr().is_terminal() && !output.quiet && !output.json {
        ui.add_front(ProgressLine { console: console.clone(), progress: ui.progress.clone() });
    } else if output.progress {
        ui.remark("--progress has no effect here: progress is shown only on a terminal, and not with --json");
    }
    if !args.dry_run {
        add_hooks(&mut ui, &console, job);
    }
    let is_attended = stdin().is_terminal() && stderr().is_terminal() && !output.json && !args.safety.batch;
    let is_told_to_ask = args.conflict == Some(OnConflict::Ask) && !args.safety.batch;
    ui.set_asker(Prompt {
        console,
        roots: Sides([printable(job.local.as_os_str().as_encoded_bytes()), job.target.to_string()]),
        settles_conflicts: (is_attended || is_told_to_ask) && !job.watch,
        overrules_guards: is_attended && !args.dry_run && !job.watch,
        checks_first_sync: is_attended && stdout().is_terminal() && !args.yes,
    });
    ui
}

/// The commands that the user has given for `job`.
fn add_hooks(ui: &mut Ui, console: &Rc<Console>, job: &Job) {
    if let Some(command) = &job.on_conflict {
        ui.add_front(ConflictHook::new(console, command, job));
    }
    if job.before.is_some() || job.after.is_some() {
        // A run that one of them starts on the same pair would start it again.
        let pair = tasks::name_of_pair(job);
        if !hooks::is_inside(&[BEFORE, AFTER], &pair) {
            ui.set_hooks(Around::new(console, job, pair));
        }
    }
}
