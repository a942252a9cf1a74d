//! Two versions for the page to show side by side, with their differences if they are text.

use crate::event::line::kind;
use crate::event::{Contested, Version};
use serde_json::{Value, json};
use similar::{Algorithm, DiffTag};
use state::Kind;
use state::text::printable;
use std::time::{Duration, Instant};

/// After this the diff gets coarse.
const DIFF_TIME: Duration = Duration::from_secs(2);

/// Each with its line end.
fn lines(version: &Version) -> Option<Vec<&[u8]>> {
    match &version.content {
        Some(Ok(bytes)) if !bytes.contains(&0) => {
            Some(bytes.split_inclusive(|&byte| byte == b'\n').collect())
        }
        _ => None,
    }
}

fn one(version: &Version) -> Value {
    let Some(entry) = &version.entry else { return Value::Null };
    let text: Option<Vec<_>> =
        lines(version).map(|lines| lines.into_iter().map(String::from_utf8_lossy).collect());
    let totals = entry.totals();
    json!({
        "kind": kind(entry), "size": totals.bytes, "files": totals.files, "mode": entry.mode(),
        "time": entry.file().map(|file| file.time.unix()),
        "target": if let Kind::Link(target) = &entry.kind { Some(printable(target)) } else { None },
        "lines": text, "is_read": version.content.is_some(),
        "error": version.content.as_ref().and_then(|content| content.as_ref().err()).map(|problem| &problem.text),
    })
}

/// `stretches` has, for each stretch of lines, whether it is the same and how long it is in each version.
pub(super) fn describe(versions: &[Version; 2], conflict: Option<&Contested>) -> Value {
    let stretches = lines(&versions[0]).zip(lines(&versions[1])).map(|(one, other)| {
        let ops = similar::capture_diff_slices_deadline(
            Algorithm::Patience,
            &one,
            &other,
            Some(Instant::now() + DIFF_TIME),
        );
        ops.iter()
            .map(|op| json!([op.tag() == DiffTag::Equal, op.old_range().len(), op.new_range().len()]))
            .collect::<Vec<_>>()
    });
    let combined = conflict.and_then(|conflict| conflict.combined.as_ref());
    json!({
        "versions": versions.each_ref().map(one), "stretches": stretches,
        "reason": conflict.map(|conflict| &conflict.reason),
        "merges": combined.is_some_and(|(_, is_clean)| *is_clean),
        // A browser would not hand any other encoding back as it was.
        "draft": combined.and_then(|(text, _)| std::str::from_utf8(text).ok()),
    })
}
