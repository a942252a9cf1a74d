//! Merging lines. Bytes pass through as they are, so any encoding that keeps ASCII survives.

use similar::{Algorithm, DiffTag, MergeResolution, TextMergeConfig};
use state::{RuleSource, Side, Sides};
use std::collections::BTreeMap;

/// The diff has no deadline, so these bound its time. A peer sends no larger file to be looked at.
pub(super) const MAX_SIZE: usize = RuleSource::MAX_SIZE;
const MAX_LINES: usize = 20_000;
pub(super) const TOO_LARGE: &str = "is larger than 1 MiB";
/// The most that a tool or a person may hand back: both versions, and room to spare.
pub(crate) const MAX_RESULT: usize = 4 * MAX_SIZE;

const BOM: &[u8] = b"\xef\xbb\xbf";
const MARKERS: [&str; 3] = ["<<<<<<<", "|||||||", ">>>>>>>"];

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

fn is_binary(bytes: &[u8]) -> bool {
    let is_odd = |byte: &u8| *byte < b' ' && !b"\t\n\r\x0c\x1b".contains(byte);
    bytes.contains(&0) || (bytes.iter().any(is_odd) && std::str::from_utf8(bytes).is_err())
}

/// Why a version cannot take part in a merge, as the end of a sentence about it.
pub(super) fn flaw(bytes: &[u8]) -> Option<&'static str> {
    // A carriage return alone ends a line too.
    let count =
        || lines(bytes).map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r').count()).sum::<usize>();
    match bytes.len() {
        size if size > MAX_SIZE => Some(TOO_LARGE),
        _ if is_binary(bytes) => Some("is not text"),
        _ if count().max(bytes.iter().filter(|&&byte| byte == b'\r').count()) > MAX_LINES => {
            Some("has more than 20,000 lines")
        }
        _ => None,
    }
}

/// The same for what a tool or a person has made of two versions.
pub(super) fn flaw_in_result(result: &[u8], versions: &Sides<Vec<u8>>) -> Option<&'static str> {
    fn markers(text: &[u8]) -> BTreeMap<&[u8], usize> {
        let mut counts = BTreeMap::new();
        for line in without_bom(text).split(|byte| b"\r\n".contains(byte)) {
            if MARKERS.iter().any(|marker| line.starts_with(marker.as_bytes())) {
                *counts.entry(line).or_default() += 1;
            }
        }
        counts
    }
    // A text about conflicts has markers of its own.
    let own = versions.0.each_ref().map(|version| markers(version));
    let is_new =
        |(line, count): (&[u8], usize)| own.iter().all(|own| own.get(line).is_none_or(|own| count > *own));
    match result.len() {
        0 => Some("is empty"),
        size if size > MAX_RESULT => Some("is larger than 4 MiB"),
        _ if is_binary(result) => Some("is not text"),
        _ if markers(result).into_iter().any(is_new) => Some("has conflict markers"),
        _ => None,
    }
}

fn without_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix(BOM).unwrap_or(text)
}

/// The stretches of three texts: what became of each, and its lines in the base and in the two versions.
fn regions(texts: [&[u8]; 3]) -> Vec<(MergeResolution, [Vec<u8>; 3])> {
    // The library takes strings, so each byte stands as the character of its number.
    let [base, local, remote] =
        texts.map(|text| text.iter().map(|&byte| char::from(byte)).collect::<String>());
    let merge = TextMergeConfig::new().algorithm(Algorithm::Patience).merge_lines(&*base, &*local, &*remote);
    let bytes = |line: &str| line.chars().map(|letter| letter as u8).collect::<Vec<_>>();
    let stretches = merge.regions().iter().map(|region| {
        let base = region.base_range().filter_map(|index| merge.base_line(index)).flat_map(bytes);
        let local = region.ours_range().filter_map(|index| merge.ours_line(index)).flat_map(bytes);
        let remote = region.theirs_range().filter_map(|index| merge.theirs_line(index)).flat_map(bytes);
        (region.resolution(), [base.collect(), local.collect(), remote.collect()])
    });
    stretches.collect()
}

/// `older` with the edits that both versions have. That is a guess at a later version that both come from.
pub(super) fn with_shared_edits(older: &[u8], Sides([local, remote]): &Sides<Vec<u8>>) -> Vec<u8> {
    let pick = |(_, [old, local, remote]): (_, [Vec<u8>; 3])| if local == remote { local } else { old };
    regions([older, local, remote]).into_iter().flat_map(pick).collect()
}

/// Two versions in one text. Unless it is clean, markers show where they disagree.
pub(crate) struct Combined {
    pub text: Vec<u8>,
    pub is_clean: bool,
    line_end: &'static [u8],
}

impl Combined {
    /// Without a `base`, every difference is a disagreement.
    pub(super) fn of(base: Option<&[u8]>, versions: &Sides<Vec<u8>>) -> Self {
        let [local, remote] = versions.0.each_ref().map(|version| version.starts_with(BOM));
        let has_bom = if base.is_some_and(|base| base.starts_with(BOM) == local) { remote } else { local };
        let is_crlf = lines(&versions[Side::Local]).next().is_some_and(|line| line.ends_with(b"\r\n"));
        let mut combined = Self {
            text: if has_bom { BOM.into() } else { Vec::new() },
            is_clean: true,
            line_end: if is_crlf { b"\r\n" } else { b"\n" },
        };
        let versions = versions.0.each_ref().map(|version| without_bom(version));
        match base {
            Some(base) => combined.add_three_ways(without_bom(base), versions),
            None => combined.add_two_ways(versions),
        }
        combined
    }

    fn add_three_ways(&mut self, base: &[u8], [local, remote]: [&[u8]; 2]) {
        for (resolution, [_, local, remote]) in regions([base, local, remote]) {
            match resolution {
                MergeResolution::Unchanged | MergeResolution::Ours | MergeResolution::Both => {
                    self.text.extend(local)
                }
                MergeResolution::Theirs => self.text.extend(remote),
                _ => self.add_disagreement([local, remote]),
            }
        }
    }

    fn add_two_ways(&mut self, versions: [&[u8]; 2]) {
        let [local, remote] = versions.map(|text| lines(text).collect::<Vec<_>>());
        for stretch in similar::capture_diff_slices(Algorithm::Patience, &local, &remote) {
            let [own, other] = [local[stretch.old_range()].concat(), remote[stretch.new_range()].concat()];
            match stretch.tag() {
                DiffTag::Equal => self.text.extend(own),
                _ => self.add_disagreement([own, other]),
            }
        }
    }

    fn add_disagreement(&mut self, [local, remote]: [Vec<u8>; 2]) {
        self.is_clean = false;
        for part in [b"<<<<<<< local", &local[..], b"=======", &remote, b">>>>>>> remote"] {
            self.text.extend(part);
            if !part.is_empty() && !part.ends_with(b"\n") {
                self.text.extend(self.line_end);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(base: &[u8], local: &[u8], remote: &[u8]) -> Option<Vec<u8>> {
        let [one, other] = [[local, remote], [remote, local]]
            .map(|versions| Combined::of(Some(base), &Sides(versions.map(Vec::from))))
            .map(|combined| combined.is_clean.then_some(combined.text));
        assert_eq!(one, other);
        one
    }

    #[test]
    fn edits_to_different_lines_merge_byte_for_byte() {
        let rows: [[&[u8]; 4]; 7] = [
            [b"a\nb\nc\n", b"A\nb\nc\n", b"a\nb\nC\n", b"A\nb\nC\n"],
            [b"a\r\nb\nc", b"A\r\nb\nc", b"a\r\nb\nC", b"A\r\nb\nC"],
            [b"a\rb\rc\r", b"A\rb\rc\r", b"a\rb\r", b"A\rb\r"],
            [b"a\nb\nc\n", b"A\nb\nc\n", b"a\nb\nc", b"A\nb\nc"],
            [b"a\nb\nc\n", b"\xef\xbb\xbfa\nb\nc\n", b"A\nb\nc\n", b"\xef\xbb\xbfA\nb\nc\n"],
            [b"\xe9\nb\n\x85\n", b"\xe8\nb\n\x85\n", b"\xe9\nb\n\xff\n", b"\xe8\nb\n\xff\n"],
            [b"a\nb\nc\nd\ne\n", b"A\nb\nX\nd\ne\n", b"a\nb\nX\nd\nE\n", b"A\nb\nX\nd\nE\n"],
        ];
        for [base, local, remote, expected] in rows {
            assert_eq!(merged(base, local, remote).as_deref(), Some(expected));
        }
    }

    #[test]
    fn edits_that_touch_do_not() {
        assert_eq!(merged(b"a\nb\n", b"x\nb\n", b"y\nb\n"), None);
        assert_eq!(merged(b"a\nb\n", b"A\nb\n", b"a\nB\n"), None);
        assert_eq!(merged(b"a\n", b"a\nb\n", b"a\nc\n"), None);
        assert_eq!(merged(b"a\n", b"a", b"a\nb\n"), None);
        let marked = Combined::of(None, &Sides([b"a\r\nb".into(), b"a\r\nc".into()]));
        assert_eq!(marked.text, b"a\r\n<<<<<<< local\r\nb\r\n=======\r\nc\r\n>>>>>>> remote\r\n");
    }

    #[test]
    fn limits_and_markers_are_told() {
        assert_eq!(flaw(&b"a\r\n".repeat(MAX_LINES)), None);
        for text in
            [b"a\n".repeat(MAX_LINES + 1), b"\r".repeat(MAX_LINES + 1), b"a\0".into(), b"\x01\xff".into()]
        {
            assert!(flaw(&text).is_some());
        }
        let versions = Sides([b"<<<<<<< a\nx\n".into(), b"<<<<<<< a\ny\n".into()]);
        assert_eq!(flaw_in_result(b"<<<<<<< a\nz\n=======\n", &versions), None);
        assert!(flaw_in_result(b"<<<<<<< a\n<<<<<<< a\n", &versions).is_some());
        assert!(flaw_in_result(&Combined::of(None, &versions).text, &versions).is_some());
    }
}
