//! What to tell the user about a mistake in the configuration file.

use crate::spelling::nearest;
use clap::Command;

/// What is wrong with a line that is not TOML. The parser's own `message` is the last resort: it
/// takes a bare word for a broken number or a broken `true`.
pub(crate) fn syntax_error(message: &str, line: &str) -> String {
    let (key, value) = line.split_once('=').map_or(("", ""), |(key, value)| (key.trim(), value));
    let value = value.split(" #").next().unwrap_or_default().trim();
    let is_bare = !key.is_empty() && !key.contains(' ') && !value.is_empty() && !value.contains(['"', '\'']);
    if line.contains(['“', '”', '„', '‘', '’']) {
        "this line has curly quotes; use straight quotes, as in: key = \"text\"".into()
    } else if line.contains('\u{a0}') {
        "this line has a no-break space; replace it with a plain one".into()
    } else if message.contains("duplicate") {
        format!("`{}` is given twice; keep only one", if key.is_empty() { line.trim() } else { key })
    } else if is_bare {
        bare_value(key, value)
    } else if line.contains('\\') {
        format!("{message}; put text that holds a backslash in 'single quotes'")
    } else if !line.is_ascii() && !line.contains(['"', '\'']) {
        "put a name with accents in quotes, as in [profile.\"café\"]".into()
    } else if line.trim_start().starts_with('[') {
        format!(
            "cannot read this line ({message}); a heading looks like [profile.notes] or [profile.\"my notes\"]"
        )
    } else {
        format!("cannot read this line ({message}); a setting looks like: key = \"text\"")
    }
}

/// How to write a value that has no quotes.
fn bare_value(key: &str, value: &str) -> String {
    let quoted = |text: &str| if text.contains('\\') { format!("'{text}'") } else { format!("\"{text}\"") };
    match (&*value.to_lowercase(), value.strip_prefix('[')) {
        ("true" | "yes" | "on", _) => format!("a switch is true or false; write: {key} = true"),
        ("false" | "no" | "off", _) => format!("a switch is true or false; write: {key} = false"),
        (_, Some("")) => "this list is never closed; add ] after its last item".into(),
        (_, Some(items)) => {
            let items: Vec<_> =
                items.trim_end_matches(']').split(',').map(|item| quoted(item.trim())).collect();
            format!("text needs quotes; write: {key} = [{}]", items.join(", "))
        }
        _ => format!("text needs quotes; write: {key} = {}", quoted(value)),
    }
}

/// Why `key` cannot stand in a table whose keys are `own` and the `allowed` flags of `command`.
pub(crate) fn bad_key(
    key: &str,
    command: &Command,
    own: &[&str],
    allowed: impl Fn(&clap::Arg) -> bool,
) -> String {
    let table = match key {
        "peer" => Some("[profile.NAME]"),
        "announce" | "via" | "relay-token-file" | "bind" => Some("[server]"),
        "relay-rate" => Some("[relay]"),
        _ => None,
    };
    if let Some(table) = table {
        return format!("`{key}` cannot be set here; it belongs under {table}");
    }
    if command.get_arguments().any(|flag| flag.get_long() == Some(key)) {
        return format!(
            "`{key}` cannot be set in this file; give --{key} on the command line when you need it"
        );
    }
    let flags = || command.get_arguments().filter(|flag| allowed(flag));
    let aliased = flags().find(|flag| flag.get_all_aliases().is_some_and(|aliases| aliases.contains(&key)));
    let known = flags().filter_map(clap::Arg::get_long).chain(own.iter().copied());
    let fix = match (aliased.and_then(clap::Arg::get_long).or_else(|| nearest(key, known)), key) {
        (_, "local" | "remote" | "host" | "port") if own.is_empty() => {
            "it belongs under [profile.NAME]".into()
        }
        (_, "quota") => "it belongs under [share.NAME]".into(),
        (Some(name), _) => format!("did you mean `{name}`?"),
        _ => {
            let own: String = own.iter().map(|key| format!("`{key}`, ")).collect();
            let or = if own.is_empty() { "" } else { "or " };
            format!(
                "a key here is {own}{or}an option from `{} --help` without its dashes",
                command.get_name()
            )
        }
    };
    format!("unknown key `{key}`; {fix}")
}
