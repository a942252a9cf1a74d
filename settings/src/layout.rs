//! Fitting text to a terminal.

use std::os::fd::AsFd;
use unicode_width::UnicodeWidthStr;

/// The columns that `text` takes on a terminal: two for a wide letter, none for an accent or a colour.
pub fn width(text: &str) -> usize {
    let mut parts = text.split("\x1b[");
    let first = parts.next().unwrap_or_default().width();
    first + parts.map(|part| part.split_once('m').map_or(part, |(_, rest)| rest).width()).sum::<usize>()
}

/// `text`, filled up with spaces to take at least so many columns.
pub fn padded(text: &str, columns: usize) -> String {
    format!("{text}{}", " ".repeat(columns.saturating_sub(width(text))))
}

/// One line, broken between words if `stream` is a terminal that is too narrow for it. The lines
/// after the first start with `indent` spaces. For a pipe or a file it stays whole.
pub fn wrapped(stream: impl AsFd, line: &str, indent: usize) -> String {
    match rustix::termios::tcgetwinsize(stream).map_or(0, |window| window.ws_col) {
        0 => line.into(),
        columns => wrap(line, columns.into(), indent),
    }
}

fn wrap(mut rest: &str, columns: usize, indent: usize) -> String {
    let (mut text, mut used) = (String::new(), 0);
    while !rest.is_empty() {
        let (gap, after) = rest.split_at(rest.len() - rest.trim_start_matches(' ').len());
        let word = first_word(after, columns.saturating_sub(indent));
        let length = width(word);
        if !text.is_empty() && !word.is_empty() && used + gap.len() + length > columns {
            // A long path gives up the indent sooner than be cut by the terminal.
            used = indent.min(columns / 2).min(columns.saturating_sub(length));
            text += &format!("\n{:used$}", "");
        } else {
            text += gap;
            used += gap.len();
        }
        text += word;
        used += length;
        rest = &after[word.len()..];
    }
    text
}

/// A command in backquotes counts as one word if it fits in `room`, so that it can be copied.
fn first_word(text: &str, room: usize) -> &str {
    let up_to_space = |from: usize| &text[..text[from..].find(' ').map_or(text.len(), |at| from + at)];
    let quoted = text.strip_prefix('`').and_then(|rest| rest.find('`')).map(|end| up_to_space(end + 1));
    quoted.filter(|command| width(command) <= room).unwrap_or_else(|| up_to_space(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_break_between_words_and_commands_stay_whole() {
        let cases = [
            ("  one  two", "  one  two"),
            ("one two three four", "one two three\n  four"),
            ("now run `ls -l a`.", "now run\n  `ls -l a`."),
            ("日本語 日本語 日本語", "日本語 日本語\n  日本語"),
            ("\x1b[1mone two three\x1b[0m", "\x1b[1mone two three\x1b[0m"),
            ("in /a/very/long/path now", "in\n/a/very/long/path\n  now"),
        ];
        cases.iter().for_each(|(line, lines)| assert_eq!(wrap(line, 14, 2), *lines));
        assert_eq!(padded("cafe\u{301}", 5), "cafe\u{301} ");
    }
}
