//! Sizes, spans and times as people write them.

use jiff::{Timestamp, civil, tz::TimeZone};
use replica::{Retention, Terms};
use state::Time;
use std::time::Duration;

fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let (number, unit) = text
        .split_at(text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// Refuses a bare `1.000` or `2.500`, which much of the world reads as thousands.
fn check_point(text: &str) -> Result<(), &'static str> {
    match text.trim().split_once('.') {
        Some((whole, part))
            if matches!(whole.parse(), Ok(1..=999)) && part.len() == 3 && part.ends_with('0') =>
        {
            Err("the `.` could mark thousands or a fraction; write 1500 for the one, or 1.5 for the other")
        }
        _ => Ok(()),
    }
}

/// `500`, `64K`, `1.5G`, `2 GiB`, or `2GB` for powers of 1000.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    check_point(text)?;
    let size = number_and_unit(text).and_then(|(number, unit)| {
        let Some(power) = unit.chars().next().and_then(|prefix| "kmgt".find(prefix)) else {
            return (matches!(&*unit, "" | "b") && number.fract() == 0.0).then_some(number);
        };
        let base: f64 = match &unit[1..] {
            "" | "ib" => 1024.0,
            "b" => 1000.0,
            _ => return None,
        };
        Some(number * base.powi(power as i32 + 1))
    });
    size.map(|size| size as u64).ok_or("write a size like 500K, 20M or 1.5G, or a whole number of bytes")
}

/// Seconds, or a number with a unit from seconds to weeks: `30`, `10m`, `30min`, `2 hours`, `1w`.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    const UNITS: [(f64, &[&str]); 5] = [
        (1.0, &["", "s", "sec", "secs", "second", "seconds"]),
        (60.0, &["m", "min", "mins", "minute", "minutes"]),
        (3600.0, &["h", "hr", "hrs", "hour", "hours"]),
        (86_400.0, &["d", "day", "days"]),
        (604_800.0, &["w", "week", "weeks"]),
    ];
    if text.trim().strip_suffix('M').is_some_and(|number| number.trim().parse::<f64>().is_ok()) {
        return Err("`M` could be minutes or months; write 6min for minutes, or 180d for half a year");
    }
    let seconds = number_and_unit(text)
        .and_then(|(number, unit)| Some(number * UNITS.iter().find(|(_, names)| names.contains(&&*unit))?.0));
    let seconds = seconds.filter(|seconds| (0.01..=1e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("write a length of time above zero, like 30s, 10min, 2h, 7d or 1w")
}

/// A moment: local `2026-12-18 9:30`, RFC 3339, `yesterday`, `yesterday 17:00`, `9:30` for today, or
/// a span that long ago, like `2h` or `2h ago`.
pub fn parse_time(text: &str, now: Time) -> Option<Time> {
    let text = text.trim();
    let ago = |span: Duration| Some(Time { seconds: now.seconds - span.as_secs() as i64, ..now });
    if let Some(time) = text.parse().ok().or_else(|| local_time(text, now)) {
        return Some(Time { seconds: time.as_second(), nanos: time.subsec_nanosecond().max(0) as u32 });
    }
    if text.eq_ignore_ascii_case("yesterday") {
        return ago(Duration::from_secs(86_400));
    }
    let span = text.strip_suffix("ago").unwrap_or(text).trim_end();
    ago(parse_duration(span).ok().filter(|_| span.ends_with(char::is_alphabetic))?)
}

/// A day, a time of day, or both, in the local zone.
fn local_time(text: &str, now: Time) -> Option<Timestamp> {
    let zoned =
        |time: civil::DateTime| time.to_zoned_datetime(TimeZone::system()).ok().map(|time| time.timestamp());
    if let Ok(time) = text.parse() {
        return zoned(time);
    }
    let (day, clock) = text.split_once([' ', 'T']).unwrap_or(("today", text));
    let today = Timestamp::from_second(now.seconds).ok()?.to_zoned_datetime(TimeZone::system()).date();
    let day = match &*day.to_lowercase() {
        "today" => today,
        "yesterday" => today.yesterday().ok()?,
        date => date.parse().ok()?,
    };
    let clock = clock.trim();
    let padded = format!("{}{clock}", "0".repeat(2usize.checked_sub(clock.find(':')?)?));
    zoned(day.to_datetime(padded.parse().ok()?))
}

/// `time` in the local zone, by a `strftime` format.
pub fn format_time(time: Time, format: &str) -> String {
    match Timestamp::from_second(time.seconds) {
        Ok(time) => time.to_zoned_datetime(TimeZone::system()).strftime(format).to_string(),
        Err(_) => format!("@{}", time.unix()),
    }
}

fn parse_days(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().map_err(|_| "write a whole number of days, like 90")
}

/// The flags that limit a history, which both programs have.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "History")]
pub struct HistoryArgs {
    /// Keep replaced and deleted files this many days. The limit is remembered for later runs [at first: 30]. A vault drops old versions only in a run that states it
    #[arg(long, value_name = "DAYS", value_parser = parse_days, hide_short_help = true)]
    history_days: Option<u32>,
    /// Keep at most this much on each side, though always enough to undo the last sync. The limit is remembered for later runs [at first: 2G]. A vault drops old versions only in a run that states it
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    history_size: Option<u64>,
    /// Keep no copy of what this run replaces or deletes
    #[arg(long, hide_short_help = true)]
    no_history: bool,
}

impl HistoryArgs {
    /// Terms that say which limits were stated.
    pub fn terms(&self) -> Terms {
        let mut terms = Terms::default();
        (terms.history_days, terms.history_bytes) = (self.history_days, self.history_size);
        terms
    }

    /// The limits, with the default for each that was not stated.
    pub fn retention(&self) -> Retention {
        let Retention { days, bytes, .. } = Retention::default();
        Retention {
            enabled: !self.no_history,
            days: self.history_days.unwrap_or(days),
            bytes: self.history_size.unwrap_or(bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        let sizes = [
            ("0", 0),
            ("12b", 12),
            ("0.500K", 512),
            ("64K", 65_536),
            ("1.5 GiB", 3 << 29),
            ("2MB", 2_000_000),
            (" 1t ", 1 << 40),
        ];
        sizes.iter().for_each(|&(text, size)| assert_eq!(parse_size(text), Ok(size)));
        ["", "K", "-1", "1,5G", "3 apples", "1kk", "1é", "1.000", "1.234", "1.5", "2.500"]
            .iter()
            .for_each(|text| assert!(parse_size(text).is_err(), "{text}"));
    }

    #[test]
    fn times_are_absolute_or_so_long_ago() {
        let at = |seconds| Time { seconds, nanos: 0 };
        assert_eq!(parse_time("2017-07-14T02:40:00Z", at(0)), Some(at(1_500_000_000)));
        assert_eq!(parse_time("2h", at(10_000)), Some(at(2800)));
        assert_eq!(parse_time(&format_time(at(1_500_000_000), "%F %T"), at(0)), Some(at(1_500_000_000)));
        let (now, day) = (at(1_500_000_000), 86_400);
        for (text, age) in
            [("yesterday", day), ("1w", 7 * day), ("2h ago", 7200), ("30min", 1800), ("3 days ago", 3 * day)]
        {
            assert_eq!(parse_time(text, now), Some(at(1_500_000_000 - age)), "{text}");
        }
        let shown = |text| format_time(parse_time(text, now).unwrap(), "%F %T");
        assert_eq!(shown("2026-01-02 9:30"), "2026-01-02 09:30:00");
        assert_eq!(shown("9:30"), format_time(now, "%F 09:30:00"));
        assert_eq!(shown("yesterday 17:00"), format_time(at(1_500_000_000 - day), "%F 17:00:00"));
        ["12", "6M", "ago", "2026-13-01", "25:00", "123:00"]
            .iter()
            .for_each(|text| assert_eq!(parse_time(text, now), None, "{text}"));
        assert!(parse_duration("0").is_err());
    }
}
