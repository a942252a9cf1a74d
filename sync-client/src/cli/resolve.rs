//! Flags and profiles, resolved once into what a run needs.

use super::args::{Args, OnConflict, Way, command, fits_a_profile};
use super::{profile_name, recipe, vault_flags};
use crate::job::{At, Job, Restore, Task, inside};
use crate::target::{self, Target};
use crate::tasks::status::{Profile, Selection};
use replica::{Linux, Run, Scope};
use settings::{Config, Section};
use state::{Direction, Policy, Problem, RelPath, RuleSource, Rules, Side};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The jobs that `args` ask for, each with the flags that hold for it.
pub(crate) fn resolve(args: &Args) -> Result<Vec<(Job, Args)>, Problem> {
    let config = Config::load(args.config.as_deref())?;
    let flags = |section: &Section, own: &[&str]| section.flags(&command(), own, fits_a_profile);
    let defaults = flags(&config.defaults, &[])?;
    let over = |own: Vec<OsString>| {
        // Rules add up, so that none is dropped; a list of paths is replaced.
        let kept = |word: &OsString| args.travel.only.is_empty() || !word.as_bytes().starts_with(b"--only=");
        let inherited: Vec<_> = defaults.iter().cloned().chain(own).filter(kept).collect();
        let mut all = Args::read([&args.given[..1], &inherited, &args.given[1..]].concat())
            .map_err(|error| Problem::failed(settings::gist(&error)))?;
        vault_flags::anchor(&mut all.vault, &args.vault, &config.defaults);
        all.given.clone_from(&args.given);
        all.lasting.clone_from(&args.lasting);
        Ok::<_, Problem>(all)
    };
    let with_recipe =
        |job: Job, all: Args| (Job { recipe: recipe::of(&job, &all, args, &config.path), ..job }, all);
    let chosen = profile_name::chosen(args, &config)?;
    let mut jobs = Vec::new();
    // Every profile is checked, so that a slip shows at once and not on the day it is needed.
    for section in &config.profiles {
        let (own, roots) =
            (flags(section, &["local", "remote", "host", "port", "peer"])?, profile_roots(section)?);
        if args.all || chosen == Some(&*section.name) {
            let names_passphrase = vault_flags::names_passphrase(&own);
            let mut args = over(own)?;
            if names_passphrase && !args.vault.is_used {
                let slip = "a passphrase is for a vault, so add `vault = true`. Nothing was changed";
                return Err(Problem::failed(slip).during(&section.place));
            }
            if args.profile.is_none() && args.roots.is_empty() && !args.all {
                // `--history` took the profile's name for its PATH.
                args.history = Some(OsString::new());
            }
            args.profile = Some(section.name.clone());
            let job = job(&args, roots).map_err(|problem| problem.during(&section.place))?;
            jobs.push(with_recipe(Job { profile: Some(section.name.clone()), ..job }, args));
        }
    }
    if !args.all && chosen.is_none() {
        let mut args = over(Vec::new())?;
        let roots = roots(&mut args)?;
        return Ok(vec![with_recipe(job(&args, roots)?, args)]);
    }
    if jobs.is_empty() {
        return Err(profile_name::unknown("NAME", &config));
    }
    Ok(jobs)
}

/// The pairs that `--status` is asked about.
pub(super) fn selection(args: &Args) -> Result<Selection, Problem> {
    let config = Config::load(args.config.as_deref())?;
    if let Some(name) = profile_name::chosen(args, &config)? {
        return Ok(Selection::Profile(name.into()));
    }
    Ok(match (&args.roots[..], &args.network.peer) {
        ([], None) => Selection::All,
        ([], Some(name)) => Selection::Root(Target::peer(name)?),
        ([root], None) => Selection::Root(Target::parse(root)?),
        _ => {
            let (local, target) = roots(&mut args.clone())?;
            Selection::Pair { local, target, share: args.network.share.clone().unwrap_or_default() }
        }
    })
}

/// The pairs that the configuration file names.
pub(super) fn profiles(args: &Args) -> Result<Vec<Profile>, Problem> {
    let profile = |section: Section| {
        let ((local, target), share) =
            (profile_roots(&section)?, section.text("share")?.unwrap_or_default().into());
        Ok(Profile { name: section.name, local, target, share })
    };
    Config::load(args.config.as_deref())?.profiles.into_iter().map(profile).collect()
}

fn profile_roots(section: &Section) -> Result<(PathBuf, Target), Problem> {
    let here = |problem: Problem| problem.during(&section.place);
    let is_server = section.text("host")?.or(section.text("port")?).is_some();
    let peer = section.text("peer")?;
    let target = match section.text("remote")? {
        remote if let Some(name) = peer => {
            if is_server || remote.is_some() {
                return Err(here(Problem::failed(
                    "`peer` finds the server by itself, so give no `remote`, `host` or `port` beside it",
                )));
            }
            Target::peer(name).map_err(here)?
        }
        Some(_) if is_server => {
            return Err(here(Problem::failed(
                "give either `remote` (for a folder or ssh) or `host` and `port` (for a sync-server), not both",
            )));
        }
        None if is_server => {
            Target::server(section.required("host")?.as_ref(), section.required("port")?.as_ref())
                .map_err(here)?
        }
        _ => {
            let remote = section.required("remote")?;
            Target::shell(remote.as_ref())
                .map_err(here)?
                .unwrap_or_else(|| Target::Folder(section.path(remote)))
        }
    };
    Ok((section.path(section.required("local")?), target))
}

/// The roots on the command line. `--history` and `--list` may have taken the first for their PATH.
fn roots(args: &mut Args) -> Result<(PathBuf, Target), Problem> {
    if let Some(name) = args.network.peer.clone() {
        return Ok((beside_peer(args)?, Target::peer(&name)?));
    }
    let is_server = |words: &[OsString]| matches!(words, [_, last] if target::port(last).is_some() && !Path::new(last).is_dir());
    if let (Some(host), [port]) = (&mut args.network.list, &args.roots[..])
        && is_server(&[host.clone(), port.clone()])
        && !host.is_empty()
    {
        args.roots.insert(0, std::mem::take(host));
    }
    let lacks_folder = args.roots.len() == 1 || is_server(&args.roots);
    let is_local = |word: &OsString| {
        Path::new(word).is_dir() && (args.roots.len() == 1 || (Path::new(word).is_absolute() && word != "/"))
    };
    let only_looks = args.network.list.is_some() || args.network.get.is_some();
    let taken = args.history.as_mut().or(args.network.list.as_mut().filter(|word| is_local(word)));
    match taken.filter(|word| lacks_folder && !word.is_empty()) {
        Some(word) => args.roots.insert(0, std::mem::take(word)),
        // Looking needs no local folder, and fetching can use the current one.
        None if lacks_folder && only_looks => args.roots.insert(0, ".".into()),
        None => {}
    }
    match &args.roots[..] {
        words if words.iter().any(|word| word.is_empty()) => {
            Err(Problem::failed("one of the folders is an empty word; is a shell variable not set?"))
        }
        [first, _] if matches!(Target::parse(first)?, Target::Shell { .. } | Target::Bucket(_)) => {
            Err(Problem::failed(
                "the first folder must be on this machine, so put HOST:PATH second: a sync goes both ways. If you mean a folder with a colon in its name, write ./ before it",
            ))
        }
        [local, remote] => Ok((local.into(), Target::parse(remote)?)),
        [local, host, port] => Ok((local.into(), Target::server(host, port)?)),
        _ => Err(Problem::failed(
            "give two roots (`DIR1 DIR2`, `DIR HOST PORT` or `DIR HOST:PATH`), or the name of a profile. `sync-client -h` has examples",
        )),
    }
}

/// The one root that goes with `--peer`.
fn beside_peer(args: &mut Args) -> Result<PathBuf, Problem> {
    let only_looks = args.network.list.is_some() || args.network.get.is_some();
    let is_local = |word: &OsString| Path::new(word).is_dir() && Path::new(word).is_absolute() && word != "/";
    let taken = args.history.as_mut().or(args.network.list.as_mut().filter(|word| is_local(word)));
    match (&args.roots[..], taken.filter(|word| !word.is_empty())) {
        ([local], _) if !local.is_empty() => Ok(local.into()),
        ([], Some(word)) => Ok(std::mem::take(word).into()),
        ([], None) if only_looks => Ok(".".into()),
        _ => Err(Problem::failed(
            "--peer NAME stands for the other side, so give just the local folder: `sync-client --peer NAME DIR`",
        )),
    }
}

fn job(args: &Args, (local, target): (PathBuf, Target)) -> Result<Job, Problem> {
    let Args { travel, safety, restoring, watching, network, .. } = args;
    let path = |word: &OsString| inside(&local, word);
    let rules = |origin: &str, patterns: &[String]| RuleSource {
        origin: origin.into(),
        folder: RelPath::default(),
        text: patterns.join("\n"),
    };
    let task = match (&args.history, &args.restore, &network.list, &network.get) {
        (Some(word), ..) => Task::History(path(word)?),
        (_, Some(word), ..) => Task::Restore(Restore {
            path: path(word)?,
            at: restoring.at.as_deref().map(at).transpose()?,
            to: restoring.to.clone(),
        }),
        (_, _, Some(word), _) => Task::List(
            (!word.is_empty())
                .then(|| if word == "/" { Ok(RelPath::default()) } else { path(word) })
                .transpose()?,
        ),
        (.., Some(word)) => Task::Get(path(word)?),
        _ if args.undo => Task::Undo,
        _ if args.forget => Task::Forget,
        _ if args.vault.change_passphrase => Task::ChangePassphrase,
        _ => Task::Sync,
    };
    let direction = match (travel.direction, travel.mirror) {
        (Way::Both, true) => {
            return Err(Problem::failed("--mirror needs --direction push or --direction pull"));
        }
        (Way::Both, false) => Direction::Both,
        (way, mirror) => {
            let receiver = if way == Way::Push { Side::Remote } else { Side::Local };
            if mirror { Direction::Mirror(receiver) } else { Direction::Toward(receiver) }
        }
    };
    let watch = args.watch && !args.dry_run && matches!(task, Task::Sync);
    if watch && (safety.confirm || args.conflict == Some(OnConflict::Ask)) && args.profile.is_none() {
        return Err(Problem::failed(
            "--watch runs unattended, so it cannot be used with --confirm or `--conflict ask`",
        ));
    }
    if network.pair.is_some() && !matches!(target, Target::Server { .. } | Target::Peer(_)) {
        return Err(Problem::failed(
            "--pair is for a sync-server, so give its host and port as two words: `sync-client --pair TOKEN DIR HOST PORT`, or a name for it with --peer. A local folder or ssh needs no token",
        ));
    }
    if network.pair.is_some() && args.dry_run {
        return Err(Problem::failed(
            "--pair uses the token up, so it cannot be part of a dry run. To pair and see the plan before anything changes, use --confirm instead",
        ));
    }
    if let Target::Folder(path) = &target
        && let Some(name) = path.file_name().and_then(OsStr::to_str).filter(|_| !path.exists())
        && name
            .split(' ')
            .next()
            .is_some_and(|host| host == "localhost" || host.parse::<std::net::IpAddr>().is_ok())
    {
        return Err(Problem::failed(format_args!(
            "{name} looks like a server, which needs a port: write `DIR HOST PORT`, or set `host` and `port` in a profile. If you mean a folder of that name, create it first"
        )));
    }
    let mut atomic = Rules::default();
    atomic.add(&rules("--atomic", &travel.atomic))?;
    let (mut merge_text, merge_tool) =
        (Rules::default(), args.merging.merge_tool.clone().filter(|tool| !tool.is_empty()));
    match &args.merging.merge_text[..] {
        [] if merge_tool.is_some() => merge_text.add(&rules("--merge-text", &["*".into()]))?,
        patterns => merge_text.add(&rules("--merge-text", patterns))?,
    }
    Ok(Job {
        scope: Scope {
            dry_run: args.dry_run,
            allow_mass_delete: safety.allow_mass_delete,
            merge: safety.merge,
            verify: safety.verify || safety.repair,
            gitignore: travel.gitignore,
            max_size: travel.max_size,
            unshared: Vec::new(),
            only: travel.only.iter().map(path).collect::<Result<_, _>>()?,
            rules: (!args.ignore.is_empty()).then(|| rules("--ignore", &args.ignore)).into_iter().collect(),
        },
        policy: match args.conflict {
            None | Some(OnConflict::Ask) => None,
            Some(OnConflict::Skip) => Some(Policy::Skip),
            Some(OnConflict::KeepBoth) => Some(Policy::KeepBoth),
            Some(OnConflict::Newer) => Some(Policy::Newer),
            Some(OnConflict::Local) => Some(Policy::Prefer(Side::Local)),
            Some(OnConflict::Remote) => Some(Policy::Prefer(Side::Remote)),
        },
        retention: args.limits.retention(),
        terms: args.limits.terms(),
        compress: !network.no_compress && !matches!(target, Target::Folder(_)),
        deltas: !matches!(target, Target::Folder(_)),
        profile: None,
        repair: safety.repair,
        carried: args.metadata.selection()?,
        no_perms: args.metadata.no_perms,
        no_links: args.metadata.no_links,
        confirm: safety.confirm && !watch,
        poll: watching.poll,
        on_conflict: watching.on_conflict.clone(),
        before: watching.before.clone().filter(|command| !command.is_empty()),
        after: watching.after.clone().filter(|command| !command.is_empty()),
        recipe: None,
        review: None,
        is_excerpt: !watch && args.has_typed("--only="),
        token: network.pair.clone(),
        route: Default::default(),
        share: network.share.clone().unwrap_or_default(),
        insecure: network.insecure,
        rsh: network.rsh.clone(),
        server_command: network.server_command.clone(),
        rate: network.bwlimit.filter(|&rate| rate > 0),
        timeout: network.timeout,
        vault: vault_flags::options(args, &target)?,
        local,
        target,
        task,
        direction,
        atomic,
        merge_text,
        merge_tool,
        watch,
    })
}

fn at(text: &str) -> Result<At, Problem> {
    let names_a_pair =
        Run::pair_and_number(text).is_some_and(|(pair, _)| state::text::unhex::<3>(pair).is_some());
    if names_a_pair || text.starts_with(Run::RESTORE) || text.starts_with("v1-") {
        return Ok(At::Run(text.into()));
    }
    settings::parse_time(text, replica::disk::Disk::now(&Linux)).map(At::Time).ok_or_else(|| {
        Problem::failed(format_args!(
            "bad value `{text}` for --at: write a time like '2026-01-02 9:30', yesterday or '2h ago', or a run from --history"
        ))
    })
}
