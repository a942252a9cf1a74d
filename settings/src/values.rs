//! Sizes, spans and times as people write them.

use jiff::{Timestamp, civil, tz::TimeZone};
use replica::Retention;
use state::Time;
use std::time::Duration;

fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let (number, unit) = text
        .split_at(text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// `500`, `64K`, `1.5G`, `2 GiB`, or `2GB` for powers of 1000.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = number_and_unit(text).and_then(|(number, unit)| {
        let Some(power) = unit.chars().next().and_then(|prefix| "kmgt".find(prefix)) else {
            return matches!(&*unit, "" | "b").then_some(number);
        };
        let base: f64 = match &unit[1..] {
            "" | "ib" => 1024.0,
            "b" => 1000.0,
            _ => return None,
        };
        Some(number * base.powi(power as i32 + 1))
    });
    size.map(|size| size as u64).ok_or("write a size like 500K, 20M or 1.5G")
}

/// Seconds, or a number with `s`, `m`, `h` or `d`.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = number_and_unit(text).and_then(|(number, unit)| {
        let units = [("", 1.0), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)];
        Some(number * units.iter().find(|(name, _)| *name == unit)?.1)
    });
    let seconds = seconds.filter(|seconds| (0.01..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a time above zero like 30, 10m, 2h or 7d")
}

/// A moment: local `2026-12-18 10:30`, RFC 3339, or a span that long ago, like `2h`.
pub fn parse_time(text: &str, now: Time) -> Option<Time> {
    let local = || {
        text.parse::<civil::DateTime>()
            .ok()?
            .to_zoned_datetime(TimeZone::system())
            .ok()
            .map(|zoned| zoned.timestamp())
    };
    let ago = || parse_duration(text).ok().filter(|_| text.ends_with(char::is_alphabetic));
    match text.parse::<Timestamp>().ok().or_else(local) {
        Some(time) => Some(Time { seconds: time.as_second(), nanos: time.subsec_nanosecond().max(0) as u32 }),
        None => Some(Time { seconds: now.seconds - ago()?.as_secs() as i64, ..now }),
    }
}

/// `time` in the local zone, by a `strftime` format.
pub fn format_time(time: Time, format: &str) -> String {
    match Timestamp::from_second(time.seconds) {
        Ok(time) => time.to_zoned_datetime(TimeZone::system()).strftime(format).to_string(),
        Err(_) => format!("@{}", time.unix()),
    }
}

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "History")]
pub struct HistoryArgs {
    /// Keep replaced and deleted files this long [default: 30]
    #[arg(long, value_name = "DAYS", hide_short_help = true)]
    history_days: Option<u32>,
    /// Keep at most this much on each side, but always the latest run [default: 2G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    history_size: Option<u64>,
    /// Keep nothing that is replaced or deleted
    #[arg(long, hide_short_help = true)]
    no_history: bool,
}

impl HistoryArgs {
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
            ("64K", 65_536),
            ("1.5 GiB", 3 << 29),
            ("2MB", 2_000_000),
            (" 1t ", 1 << 40),
        ];
        sizes.iter().for_each(|&(text, size)| assert_eq!(parse_size(text), Ok(size)));
        ["", "K", "-1", "1,5G", "3 apples", "1kk", "1é"]
            .iter()
            .for_each(|text| assert!(parse_size(text).is_err(), "{text}"));
    }

    #[test]
    fn times_are_absolute_or_so_long_ago() {
        let at = |seconds| Time { seconds, nanos: 0 };
        assert_eq!(parse_time("2017-07-14T02:40:00Z", at(0)), Some(at(1_500_000_000)));
        assert_eq!(parse_time("2h", at(10_000)), Some(at(2800)));
        assert_eq!(parse_time(&format_time(at(1_500_000_000), "%F %T"), at(0)), Some(at(1_500_000_000)));
        assert_eq!(parse_time("12", at(0)), None);
        assert!(parse_duration("0").is_err());
    }
}
