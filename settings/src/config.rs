//! The configuration file. Its keys are the long flags, so each option is defined once, in clap.

use crate::advice::{bad_key, syntax_error};
use clap::builder::Resettable;
use clap::{ArgAction, Command};
use state::Problem;
use state::text::printable;
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use toml::de::{DeTable, DeValue};

const MAX_SIZE: u64 = 1 << 20;

/// `[defaults]`, and the `[profile.NAME]` and `[share.NAME]` tables.
#[derive(Default)]
pub struct Config {
    /// Where the file is, or would be.
    pub path: PathBuf,
    /// `[defaults]`.
    pub defaults: Section,
    /// Each `[profile.NAME]`.
    pub profiles: Vec<Section>,
    /// Each `[share.NAME]`.
    pub shares: Vec<Section>,
}

/// The tables that describe a whole process of `sync-server`.
#[derive(Default)]
#[non_exhaustive]
pub struct Services {
    /// `[server]`.
    pub server: Section,
    /// `[relay]`.
    pub relay: Section,
}

/// One table of the file.
#[derive(Clone, Default)]
pub struct Section {
    /// The `NAME` of a profile or a share.
    pub name: String,
    /// File and line, for errors.
    pub place: String,
    /// Relative paths start here.
    folder: PathBuf,
    settings: Vec<Setting>,
}

#[derive(Clone)]
struct Setting {
    key: String,
    place: String,
    value: Value,
}

#[derive(Clone)]
enum Value {
    Flag(bool),
    Text(String),
    List(Vec<String>),
}

fn error(place: &str, text: impl std::fmt::Display) -> Problem {
    Problem::failed(format_args!("{place}: {text}"))
}

impl Config {
    /// Reads `path`, or else the default file, which may be missing.
    pub fn load(path: Option<&Path>) -> Result<Self, Problem> {
        Ok(Self::load_all(path)?.0)
    }

    /// [`Self::load`] for `[server]` and `[relay]`.
    pub fn load_services(path: Option<&Path>) -> Result<Services, Problem> {
        Ok(Self::load_all(path)?.1)
    }

    fn load_all(path: Option<&Path>) -> Result<(Self, Services), Problem> {
        let default = || crate::folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("config.toml"));
        let Some(file) = path.map(PathBuf::from).or_else(|| default().ok()) else {
            return Ok(Default::default());
        };
        let (name, mut bytes) = (printable(file.as_os_str().as_bytes()), Vec::new());
        match std::fs::File::open(&file).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound && path.is_none() => {}
            Err(error) => return Err(Problem::from(error).during(format_args!("cannot read {name}"))),
            Ok(size) if size as u64 > MAX_SIZE => return Err(error(&name, "the file is larger than 1 MiB")),
            Ok(_) => {}
        }
        let text =
            state::text::decode(&bytes).map_err(|(line, fix)| error(&format!("{name}:{line}"), fix))?;
        Self::parse(std::path::absolute(&file)?, &name, &text)
    }

    fn parse(path: PathBuf, name: &str, text: &str) -> Result<(Self, Services), Problem> {
        let line = |at: usize| text.bytes().take(at).filter(|&byte| byte == b'\n').count();
        let place = |at: usize| format!("{name}:{}", line(at) + 1);
        let top = DeTable::parse(text).map_err(|failure| {
            let at = failure.span().map_or(0, |span| span.start);
            error(&place(at), syntax_error(failure.message(), text.lines().nth(line(at)).unwrap_or_default()))
        })?;
        let folder = path.parent().map(PathBuf::from).unwrap_or_default();
        let section = |name: &str, at: usize, value: &DeValue<'_>| {
            let table = value.as_table().ok_or_else(|| {
                error(
                    &place(at),
                    format_args!(
                        "`{name}` needs a heading with a name above it, like [profile.NAME] or [share.NAME]"
                    ),
                )
            })?;
            let settings = table.iter().map(|(key, value)| {
                let (place, key) = (place(key.span().start), key.get_ref().replace('_', "-"));
                let value = Value::of(value.get_ref()).ok_or_else(|| {
                    error(
                        &place,
                        format_args!(
                            "`{key}` must be text in quotes, a number, true, false or a list of texts"
                        ),
                    )
                })?;
                Ok(Setting { key, place, value })
            });
            Ok(Section {
                name: name.into(),
                place: place(at),
                folder: folder.clone(),
                settings: settings.collect::<Result<_, Problem>>()?,
            })
        };
        let (mut config, mut services) = (Self { path, ..Self::default() }, Services::default());
        for (key, value) in top.get_ref() {
            let named = |table: &DeTable<'_>| -> Result<Vec<_>, Problem> {
                table
                    .iter()
                    .map(|(name, value)| section(name.get_ref(), name.span().start, value.get_ref()))
                    .collect()
            };
            match (&**key.get_ref(), value.get_ref().as_table()) {
                ("defaults", _) => config.defaults = section("defaults", key.span().start, value.get_ref())?,
                ("server", Some(_)) => {
                    services.server = section("server", key.span().start, value.get_ref())?
                }
                ("relay", Some(_)) => services.relay = section("relay", key.span().start, value.get_ref())?,
                ("profile", Some(table)) => config.profiles = named(table)?,
                ("share", Some(table)) => config.shares = named(table)?,
                (other, _) => {
                    let fix = format!(
                        "`{other}` is out of place; settings go under [defaults], [profile.NAME], [share.NAME], [server] or [relay]"
                    );
                    return Err(error(&place(key.span().start), fix));
                }
            }
        }
        Ok((config, services))
    }
}

impl Value {
    fn of(value: &DeValue<'_>) -> Option<Self> {
        Some(match value {
            DeValue::Boolean(flag) => Self::Flag(*flag),
            DeValue::String(text) => Self::Text(text.to_string()),
            DeValue::Integer(number) => {
                Self::Text(i128::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
            }
            DeValue::Float(number) => Self::Text(number.as_str().into()),
            DeValue::Array(items) => Self::List(
                items.iter().map(|item| item.get_ref().as_str().map(String::from)).collect::<Option<_>>()?,
            ),
            DeValue::Datetime(_) | DeValue::Table(_) => return None,
        })
    }
}

impl Section {
    /// The value of a key that is no flag.
    pub fn text(&self, key: &str) -> Result<Option<&str>, Problem> {
        match self.settings.iter().find(|setting| setting.key == key) {
            None => Ok(None),
            Some(Setting { value: Value::Text(text), .. }) if !text.trim().is_empty() => Ok(Some(text)),
            Some(setting) => Err(error(&setting.place, format_args!("`{key}` must be text in quotes"))),
        }
    }

    /// [`Self::text`] for a key that must be there.
    pub fn required(&self, key: &str) -> Result<&str, Problem> {
        self.text(key)?.ok_or_else(|| {
            error(&self.place, format_args!("`{}` needs a line like: {key} = \"...\"", self.name))
        })
    }

    /// Expands `~`, and starts a relative path from the configuration file.
    pub fn path(&self, text: &str) -> PathBuf {
        match text
            .strip_prefix('~')
            .filter(|rest| rest.is_empty() || rest.starts_with('/'))
            .zip(std::env::home_dir())
        {
            Some((rest, home)) => home.join(rest.trim_start_matches('/')),
            None => self.folder.join(text),
        }
    }

    /// The settings as flags of `command`, each checked by it. `own` are the keys that are no
    /// flags, and `allowed` says which flags may stand in a file.
    pub fn flags(
        &self,
        command: &Command,
        own: &[&str],
        allowed: impl Fn(&clap::Arg) -> bool,
    ) -> Result<Vec<OsString>, Problem> {
        let mut flags = Vec::new();
        for Setting { key, place, value } in
            self.settings.iter().filter(|setting| !own.contains(&&*setting.key))
        {
            let mut known = command.get_arguments().filter(|flag| allowed(flag));
            let Some(flag) = known.find(|flag| flag.get_long() == Some(key)) else {
                return Err(error(place, bad_key(key, command, own, &allowed)));
            };
            let values = match (flag.get_action(), value) {
                (ArgAction::SetTrue, Value::Flag(flag)) => vec![flag.to_string()],
                (ArgAction::SetTrue, _) => {
                    return Err(error(place, format_args!("`{key}` must be true or false, without quotes")));
                }
                (_, Value::Flag(_)) => {
                    return Err(error(place, format_args!("`{key}` takes a value, not true or false")));
                }
                (_, Value::Text(text)) => vec![text.clone()],
                (ArgAction::Append, Value::List(texts)) => texts.clone(),
                (_, Value::List(_)) => {
                    return Err(error(place, format_args!("`{key}` takes one value, not a list")));
                }
            };
            for value in values {
                let word = OsString::from(format!("--{key}={value}"));
                let alone = Command::new("")
                    .no_binary_name(true)
                    .arg(flag.clone().requires(Resettable::Reset).overrides_with(Resettable::Reset));
                if let Err(failure) = alone.try_get_matches_from(flags_over(command, vec![word.clone()])) {
                    return Err(error(place, crate::gist(&failure)));
                }
                flags.push(word);
            }
        }
        Ok(flags)
    }
}

/// Lets a later `--switch=false` undo an earlier `--switch`, as a flag must be able to undo a
/// profile, and leaves only words that clap takes.
pub fn flags_over(command: &Command, words: Vec<OsString>) -> Vec<OsString> {
    let is_switch = |name: &str| {
        command.get_arguments().any(|flag| {
            flag.get_long() == name.strip_prefix("--") && matches!(flag.get_action(), ArgAction::SetTrue)
        })
    };
    let mut kept = Vec::<OsString>::new();
    for word in words {
        match word
            .to_str()
            .and_then(|word| word.split_once('='))
            .filter(|(name, _)| is_switch(name) && !kept.contains(&"--".into()))
        {
            Some((name, "true")) => kept.push(name.into()),
            Some((name, "false")) => kept.retain(|earlier| earlier != name),
            _ => kept.push(word),
        }
    }
    kept
}
