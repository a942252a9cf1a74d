//! Modification times, and what weak filesystems make of them.

/// A file's modification time. Packed, to keep an entry within one small allocation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
pub struct Time {
    /// Since 1970.
    pub seconds: i64,
    /// The fraction of the second.
    pub nanos: u32,
}

impl Time {
    /// Whole seconds since 1970, where a reference to the packed field will not do.
    pub fn unix(self) -> i64 {
        self.seconds
    }

    /// Nanoseconds since 1970.
    pub fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos)
    }

    /// Whether a coarse filesystem could have made one of the other. FAT counts in two seconds.
    pub fn is_near(self, other: Self) -> bool {
        (self.as_nanos() - other.as_nanos()).abs() < 2_000_000_000
    }

    /// Whether a filesystem that was given the time `exact` could show this one instead: without
    /// its fraction, or clamped. A `coarse` one may also round it, or shift it by a time zone.
    pub fn could_stand_for(self, exact: Self, coarse: bool) -> bool {
        let (shown, wanted) = (self.seconds, exact.seconds);
        let is_truncated = self.nanos == 0 && shown == wanted;
        let is_clamped = LIMITS.contains(&shown) && if shown > 0 { wanted >= shown } else { wanted <= shown };
        if self == exact || is_truncated || is_clamped {
            return true;
        }
        let shift = shown.saturating_sub(wanted).saturating_abs();
        let is_shifted = shift <= WIDEST_SHIFT + 2 && (shift + 2) % ZONE_STEP <= 4 && shift > 2;
        // Drivers differ in what they make of a time that does not fit: some wrap it around.
        let fits = (FAT.start() + WIDEST_SHIFT..FAT.end() - WIDEST_SHIFT).contains(&wanted);
        coarse && (self.is_near(exact) || is_shifted || !fits)
    }
}

const HOUR: i64 = 3600;
/// No two time zones are further apart.
const WIDEST_SHIFT: i64 = 26 * HOUR;
/// Every zone's offset is a multiple of this.
const ZONE_STEP: i64 = HOUR / 4;
/// The years 1980 to 2107, which FAT can store.
const FAT: std::ops::RangeInclusive<i64> = 315_532_800..=4_354_819_199;
/// The first and last seconds of 32-bit times, of ext4 and of XFS, where the kernel clamps a time.
const LIMITS: [i64; 6] = [-(1 << 31), 0, (1 << 31) - 1, (1 << 32) - 1, 15_032_385_535, 16_299_260_424];
