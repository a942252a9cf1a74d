//! The manual cannot rot: its commands are run, and what is generated is compared with its source.

use crate::harness::*;
use clap::{Arg, Command};
use clap_complete::Shell;

fn project() -> Tree {
    Tree(env!("CARGO_MANIFEST_DIR").into())
}

/// Ids, dates and times differ from run to run, so a word with a digit and a separator matches any other.
fn shape(text: &str) -> Vec<String> {
    let varies =
        |word: &str| word.contains(|letter: char| letter.is_ascii_digit()) && word.contains(['-', ':']);
    let line = |line: &str| {
        line.split_whitespace()
            .map(|word| if varies(word) { "*" } else { word })
            .collect::<Vec<_>>()
            .join(" ")
    };
    text.lines().map(line).collect()
}

/// The text of all code blocks in this language.
fn blocks(page: &str, language: &str) -> String {
    page.split(&format!("```{language}\n")).skip(1).map(|block| block.split_once("```").unwrap().0).collect()
}

/// Runs the `console` blocks of a page in one shell, with its `toml` blocks as the configuration,
/// and compares what each command prints.
#[test]
fn the_commands_of_the_readme_and_the_guide_print_what_they_show() {
    for page in ["README.md", "docs/guide.md"] {
        let (p, text) = (Pair::new(false), project().read(page));
        let shown = blocks(&text, "console");
        p.home.write(".config/tlvsync/config.toml", blocks(&text, "toml"));
        let commands = shown.lines().filter_map(|line| line.strip_prefix("$ "));
        let quoted = |line: &str| String::from_utf8(state::text::shell_quoted(line.as_bytes())).unwrap();
        let script: String = commands.map(|line| format!("echo $ {}\n{line}\n", quoted(line))).collect();
        let programs = std::path::Path::new(CLIENT).parent().unwrap().display();
        let script = format!("exec 2>&1; PATH={programs}:$PATH; cd\n{script}");
        let printed = p.run("bash", &["-c", &script]).out.replace(&p.home.path(""), "~");
        assert!(shown.lines().count() > 10, "{page} shows nothing");
        assert_eq!(shape(&printed), shape(&shown), "{page} really prints:\n{printed}");
    }
}

#[test]
fn the_guides_ignore_file_and_service_recipe_work_as_written() {
    let (mut p, guide) = (Pair::new(true), project().read("docs/guide.md"));
    p.home.write(".config/tlvsync/config.toml", blocks(&guide, "toml"));
    p.b = p.home.folder("work");
    p.adopt_server(p.spawn(p.command(SERVER).args(["--bind", "127.0.0.1", "0"])));
    p.a.write(".syncignore", blocks(&guide, "gitignore"));
    ["media/music/song", "media/film", "x.tmp"].iter().for_each(|name| p.a.write(name, "x"));
    assert_eq!(p.sync(&["-q"]).gives(0).said, "");
    assert_eq!(p.b.names(), ".syncignore media media/music media/music/song");
}

fn roff(text: &str) -> String {
    let mut lines = vec![String::from("\\&")];
    // The help's first line has no full stop.
    let text = text.replace(".\n\n", "\n\n").replace("\n\n", ". ");
    for word in text.replace('\\', "\\e").replace('-', "\\-").split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < 78 && !line.ends_with('.')) {
            Some(line) if line == "\\&" => *line = word.into(),
            Some(line) => *line = format!("{line} {word}"),
            None => lines.push(word.into()),
        }
    }
    lines
        .iter()
        .map(|line| format!("{}{line}\n", if line.starts_with(['.', '\'']) { "\\&" } else { "" }))
        .collect()
}

/// A man page's list of `flags`, as options or as keys of the configuration file.
fn option_list<'a>(flags: impl Iterator<Item = &'a Arg>, as_keys: bool) -> String {
    let mut flags: Vec<_> = flags.filter(|flag| flag.get_long().is_some()).collect();
    let headings: Vec<_> = flags.iter().map(|flag| flag.get_help_heading()).collect();
    flags.sort_by_key(|flag| {
        headings
            .iter()
            .position(|heading| *heading == flag.get_help_heading())
            .filter(|_| flag.get_help_heading().is_some())
    });
    let (mut text, mut heading) = (String::new(), None);
    for flag in flags {
        if std::mem::replace(&mut heading, flag.get_help_heading()) != flag.get_help_heading() && !as_keys {
            text += &format!(".SS {}\n", heading.unwrap_or_default());
        }
        let (name, takes_value) =
            (flag.get_long().unwrap_or_default().replace('-', "\\-"), flag.get_action().takes_values());
        let value =
            flag.get_value_names().filter(|_| takes_value).map(|names| format!("\\fI{}\\fR", names[0]));
        let term = match (as_keys, value) {
            (true, value) => format!("\\fB{name}\\fR = {}", value.unwrap_or("true".into())),
            (false, value) => {
                let short = flag.get_short().map(|short| format!("\\fB\\-{short}\\fR, ")).unwrap_or_default();
                let is_optional = flag.get_num_args().is_some_and(|count| count.min_values() == 0);
                let value =
                    value.map(|value| if is_optional { format!(" [{value}]") } else { format!(" {value}") });
                format!("{short}\\fB\\-\\-{name}\\fR{}", value.unwrap_or_default())
            }
        };
        let default = flag
            .get_default_values()
            .first()
            .filter(|_| takes_value)
            .map(|value| format!(" [default: {}]", value.display()));
        let help = flag.get_long_help().or(flag.get_help()).map(ToString::to_string).unwrap_or_default();
        text += &format!(".TP\n{term}\n{}", roff(&(help + &default.unwrap_or_default())));
    }
    text
}

/// `page` with the section of this title replaced.
fn with_section(page: &str, title: &str, body: &str) -> String {
    let (before, rest) = page.split_once(&format!(".SH {title}\n")).unwrap();
    format!("{before}.SH {title}\n{body}{}", &rest[rest.find(".SH ").unwrap()..])
}

#[test]
fn generated_files_match_their_definitions() {
    let built = |mut command: Command| (command.build(), command).1;
    let (client, server, project) = (built(sync_client::command()), built(sync_server::command()), project());
    let profile = option_list(client.get_arguments().filter(|flag| sync_client::fits_a_profile(flag)), true);
    let share = option_list(server.get_arguments().filter(|flag| sync_server::fits_a_share(flag)), true);
    let config = with_section(
        &with_section(&project.read("man/tlvsync.toml.5"), "PROFILE OPTIONS", &profile),
        "SHARE OPTIONS",
        &share,
    );
    let keys = |fits: fn(&Arg) -> bool| option_list(server.get_arguments().filter(|flag| fits(flag)), true);
    let config = with_section(&config, "SERVER OPTIONS", &keys(sync_server::fits_a_server));
    let config = with_section(&config, "RELAY OPTIONS", &keys(sync_server::fits_a_relay));
    let mut files = vec![("man/tlvsync.toml.5".to_string(), config)];
    for mut command in [client, server] {
        let name = command.get_name().to_string();
        let page = format!("man/{name}.1");
        files.push((
            page.clone(),
            with_section(&project.read(page), "OPTIONS", &option_list(command.get_arguments(), false)),
        ));
        for (shell, file) in [
            (Shell::Bash, format!("{name}.bash")),
            (Shell::Zsh, format!("_{name}")),
            (Shell::Fish, format!("{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            files.push((format!("packaging/completions/{file}"), String::from_utf8(script).unwrap()));
        }
    }
    for (file, text) in files {
        if std::env::var_os("REGENERATE").is_some() {
            project.write(&file, &text);
        }
        assert!(project.read(&file) == text, "{file} is out of date; run `make generate`");
    }
}
