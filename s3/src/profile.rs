//! The files in which the AWS tools keep named sets of settings.

use state::Problem;
use state::text::{decode, harmless};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// The longest file of settings or of certificates.
const MAX_FILE: u64 = 4 << 20;

/// Keys and their values. One that is indented under `s3 =` is called `s3.KEY`.
pub(crate) type Profile = BTreeMap<String, String>;

/// The whole of a file that is not absurdly long.
pub(crate) fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE { Err(ErrorKind::FileTooLarge.into()) } else { Ok(bytes) }
}

/// The text of a file. One that is missing is empty.
fn read_text(path: Option<&Path>) -> Result<String, Problem> {
    let Some(path) = path else { return Ok(String::new()) };
    let text = match read_bounded(path) {
        Ok(bytes) => {
            decode(&bytes).map_err(|(line, why)| Problem::failed(format_args!("line {line}: {why}")))
        }
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(String::new())
        }
        Err(error) => Err(error.into()),
    };
    text.map_err(|problem| problem.during(format_args!("cannot read {}", harmless(&path.to_string_lossy()))))
}

/// The profile `name`, if either file has it. The credentials file has the last word.
pub(crate) fn load(
    config: Option<&Path>,
    credentials: Option<&Path>,
    name: &str,
) -> Result<Option<Profile>, Problem> {
    let (config, credentials) = (read_text(config)?, read_text(credentials)?);
    let parts = [
        section(&config, "default").filter(|_| name == "default"),
        section(&config, &format!("profile {name}")),
        section(&credentials, name),
    ];
    if parts.iter().all(Option::is_none) {
        return Ok(None);
    }
    let mut profile: Profile = parts.into_iter().flatten().flatten().collect();
    let services = profile.get("services").and_then(|name| section(&config, &format!("services {name}")));
    profile.extend(services.unwrap_or_default());
    Ok(Some(profile))
}

/// What stands under `[title]`. Lines that make no sense are skipped: other tools share these files.
pub(crate) fn section(text: &str, title: &str) -> Option<Profile> {
    let (mut found, mut is_inside) = (None::<Profile>, false);
    // The last key that had no value, and how far it was indented.
    let mut parent = None::<(String, usize)>;
    for whole in text.lines() {
        let (line, indent) = (whole.trim(), whole.len() - whole.trim_start().len());
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_inside = heading.replace(['"', '\''], "").split_whitespace().eq(title.split_whitespace());
            parent = None;
            if is_inside {
                found.get_or_insert_default();
            }
        } else if is_inside
            && !line.starts_with(['#', ';'])
            && let Some((key, value)) = line.split_once('=')
        {
            let (key, value) = (key.trim().to_ascii_lowercase(), without_comment(value).trim());
            parent.take_if(|(_, outer)| indent <= *outer);
            let key = match &parent {
                Some((group, _)) if group == "s3" => format!("s3.{key}"),
                Some(_) => continue,
                None if value.is_empty() => {
                    parent = Some((key, indent));
                    continue;
                }
                None => key,
            };
            found.get_or_insert_default().insert(key, value.into());
        }
    }
    found
}

/// A comment after a value needs a space before it, since a secret may hold its mark.
fn without_comment(value: &str) -> &str {
    let start = [" #", " ;", "\t#", "\t;"].iter().filter_map(|mark| value.find(mark)).min();
    &value[..start.unwrap_or(value.len())]
}
