//! What people type because rsync or Unison taught them to. It works, or the error names our way.

use clap::Command;
use clap::error::{ContextKind, ErrorKind};
use protocol::Invitation;
use state::text::harmless;
use std::ffi::{OsStr, OsString};

/// The most words that a mail program or a narrow window may have broken a token into.
const TOKEN_PARTS: usize = 24;

/// The options that people string together for rsync.
const RSYNC_LETTERS: &str = "aAvzrltpgoDPhHXnuxS";

/// The options of other tools, and what to do here.
const ADVICE: &[(&str, &str)] = &[
    (
        "-a --archive -r --recursive -t --times -times -l --links -links -p --perms -perms",
        "Leave it out: folders, links, permissions and times are always synced. \
         Unlike rsync, a sync goes both ways; for one way, add `--direction push`, \
         which still deletes in the second folder what you delete in the first",
    ),
    ("-X -xattrs", "Use --xattrs"),
    ("-A -acl", "Use --acls"),
    ("-o -g --owner --group -owner -group", "Use --owners, which carries both the owner and the group"),
    ("-numericids", "Use --numeric-ids"),
    ("-dontchmod --no-p", "Use --no-perms"),
    ("-H --hard-links", "Leave it out: each name of a file with hard links arrives as a file of its own"),
    ("-z --compress", "Leave it out: data is compressed on a network unless you give --no-compress"),
    ("-P --partial", "Leave it out: progress shows on a terminal, and large transfers resume by themselves"),
    (
        "-u --update",
        "Leave it out: a file that was changed on the receiving side is never overwritten unasked",
    ),
    (
        "--delete --del --delete-before --delete-during --delete-after",
        "Deletions are synced without it. To make the second folder an exact copy of the first, \
         use `--direction push --mirror`",
    ),
    ("-force", "To make one side an exact copy of the other, use `--direction push --mirror`, or `pull`"),
    ("-nodeletion --ignore-existing", "To copy what either side lacks and delete nothing, use --merge"),
    ("-noupdate -nocreation", "To change only one side, use `--direction push` or `--direction pull`"),
    ("-prefer --prefer", "Use `--conflict local`, `--conflict remote` or `--conflict newer`"),
    ("-copyonconflict", "Use `--conflict keep-both`"),
    ("-auto", "Leave it out: changes that do not conflict are synced without a question"),
    ("-i --interactive", "To see the plan and be asked, use --confirm"),
    ("-ignore", "Use --ignore with a pattern as in .gitignore: 'Name *.o' becomes `--ignore '*.o'`"),
    (
        "--include -ignorenot",
        "Use `--only PATH`, or make an exception to a pattern with `--ignore '!NAME'` after it. After '*', add `--ignore '!*/'` too",
    ),
    (
        "--exclude-from --include-from --ignore-file --filter -f -F",
        "Put the patterns in a file called .syncignore at the top of either folder",
    ),
    ("-C --cvs-exclude", "To skip what git ignores, use --gitignore"),
    ("-path --path --files-from", "Use `--only PATH`, once for each path"),
    ("-root", "Give the two folders without an option: `sync-client DIR1 DIR2`"),
    ("-repeat", "Use --watch, or `--watch --poll SECONDS`"),
    ("-c --checksum -fastcheck", "To read every file on both sides, use --verify"),
    (
        "-b --backup --backup-dir -backup -backups -maxbackups",
        "Leave it out: replaced and deleted files are always kept. --history lists them",
    ),
    ("-e -sshargs -sshcmd", "Use --rsh with the whole command, like `--rsh 'ssh -p 2222'`"),
    ("--port", "For a sync-server, write DIR HOST PORT. For ssh on another port, use `--rsh 'ssh -p PORT'`"),
    ("--rsync-path -servercmd", "Use `--server-command PATH`"),
    ("--daemon -socket", "To serve a folder, run `sync-server DIR PORT`. To keep syncing, use --watch"),
    ("-silent --silent -terse", "Use -q"),
    (
        "--stats --itemize-changes --human-readable",
        "Leave it out: changes and totals are always shown. -v lists every path",
    ),
    ("-confirmbigdel", "A large deletion is refused unless you give --allow-mass-delete"),
    ("-ignorearchives --resync", "To start over with a first sync, use --merge"),
    ("-maxsizethreshold", "Use `--max-size SIZE`"),
    (
        "-fat --modify-window -mountpoint",
        "Leave it out: FAT, exFAT and a disk that is not mounted are recognized",
    ),
    ("-ui -text", "Leave it out: sync-client always runs in the terminal"),
];

/// Rewrites the words that would be errors as they stand, and whose meaning is plain.
pub(super) fn respell(mut words: Vec<OsString>) -> Vec<OsString> {
    let mut at = 1;
    while let Some(word) = words.get(at).filter(|word| *word != "--") {
        match word.to_str().unwrap_or_default() {
            "-dry-run" => words[at] = "--dry-run".into(),
            "-batch" | "-batch=true" => words[at] = "--batch".into(),
            pair if pair == "--pair" || pair.starts_with("--pair=") => join_token(&mut words, at),
            _ => {}
        }
        at += 1;
    }
    words
}

/// Makes one word of the `--pair` at `start` and its token, which may have been pasted with spaces.
fn join_token(words: &mut Vec<OsString>, start: usize) {
    for end in start + 1..=words.len().min(start + 1 + TOKEN_PARTS) {
        let joined = words[start..end].join(OsStr::new(""));
        if let Ok(token) = joined.to_string_lossy()["--pair".len()..].parse::<Invitation>() {
            words.splice(start..end, [format!("--pair={token}").into()]);
            return;
        }
    }
}

/// Replaces clap's complaint about an unknown or a missing option, if we know what the user is after.
pub(super) fn advise(command: &Command, words: &[OsString], error: clap::Error) -> clap::Error {
    // `--restore` is the only option that another requires.
    if error.kind() == ErrorKind::MissingRequiredArgument {
        let text = "--at and --to say how to restore, so they need `--restore PATH` too. For the whole folder, write `--restore .`\n";
        return clap::Error::raw(error.kind(), text);
    }
    let unknown = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument);
    let Some(unknown) = unknown.map(ToString::to_string) else { return error };
    let our_way = |option: &str| {
        let listed = ADVICE.iter().find(|(options, _)| options.split(' ').any(|known| known == option));
        let is_ours = command
            .get_arguments()
            .any(|flag| flag.get_long().is_some_and(|long| option == format!("-{long}")));
        let advice = listed.map(|(_, advice)| advice.to_string());
        let advice = advice.or(is_ours.then(|| format!("Write it with two dashes: -{option}")))?;
        Some(format!("sync-client has no option {}. {advice}.\n", harmless(option)))
    };
    // Clap reads Unison's `-prefer` as a row of letters, and names only the first that it lacks.
    let options =
        words.iter().take_while(|word| *word != "--").filter_map(|word| word.to_str()?.split('=').next());
    let mut one_dash = options.filter(|word| word.len() > 2 && !word.starts_with("--"));
    let whole_word = one_dash.clone().find_map(our_way).filter(|_| !unknown.starts_with("--"));
    // A long word with one dash is Unison's, and the advice for one of its letters would mislead.
    let is_letters =
        |word: &str| word.len() <= 5 || word.chars().skip(1).all(|letter| RSYNC_LETTERS.contains(letter));
    let other_word = one_dash
        .find(|word| word.starts_with('-') && !is_letters(word))
        .filter(|_| !unknown.starts_with("--"));
    let unlisted = || {
        Some(format!(
            "sync-client has no option {}. `sync-client --help` lists all.\n",
            harmless(other_word?)
        ))
    };
    match whole_word.or_else(unlisted).or_else(|| our_way(&unknown)) {
        Some(text) => clap::Error::raw(ErrorKind::UnknownArgument, text),
        None => error,
    }
}
