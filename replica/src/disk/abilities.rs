//! What a filesystem can keep, and so how far its `stat` can be believed.

use super::stamping::Stamping;
use super::{Disk, Handle, Open, Stat};
use state::{File, Mode, Stamp, Time};
use std::io;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Abilities {
    /// A known kernel filesystem: its inodes are stable, its clock is ours, and `syncfs` works.
    pub native: bool,
    pub modes: bool,
    /// False where times cannot be set at all.
    pub times: bool,
    pub nanoseconds: bool,
    pub links: bool,
    /// False where `name.` is silently stored as `name`.
    pub trailing_dots: bool,
    /// Not the filesystem's choice, but that of the index in which its stamps are kept.
    pub stamping: Stamping,
}

impl Abilities {
    pub(crate) const NATIVE: Self = Self {
        native: true,
        modes: true,
        times: true,
        nanoseconds: true,
        links: true,
        trailing_dots: true,
        stamping: Stamping::Sha1,
    };
    /// What is assumed of a filesystem that may not be probed.
    pub(crate) const LEAST: Self = Self {
        native: false,
        modes: false,
        times: true,
        nanoseconds: false,
        links: false,
        trailing_dots: false,
        stamping: Stamping::Sha1,
    };

    /// Finds out by trying, on entries called `name`.
    pub(crate) fn probe(folder: &Handle, name: &[u8]) -> io::Result<Self> {
        let file = folder.open(name, Open::PRIVATE)?;
        let time = Time { seconds: 1_500_000_001, nanos: 123_456_789 };
        let keeps = |mode| file.set_mode(mode).is_ok() && file.stat().is_ok_and(|stat| stat.mode == mode);
        let modes = keeps(0o741) && keeps(0o604);
        let times = file.set_time(time).is_ok()
            && file.stat().is_ok_and(|stat| stat.modified.could_stand_for(time, true));
        // A filesystem without modes may show a time from its cache that it cannot store.
        let nanoseconds = modes && times && file.stat().is_ok_and(|stat| stat.modified == time);
        drop(file);
        let trailing_dots = folder.stat_at(&[name, b"."].concat()).is_err();
        folder.remove(name)?;
        let links = folder.create_link(name, b"probe").is_ok() && folder.remove(name).is_ok();
        Ok(Self { modes, times, nanoseconds, links, trailing_dots, ..Self::LEAST })
    }

    /// What two probes of one filesystem have shown together.
    pub(crate) fn best(self, other: Self) -> Self {
        Self {
            modes: self.modes || other.modes,
            times: self.times || other.times,
            nanoseconds: self.nanoseconds || other.nanoseconds,
            links: self.links || other.links,
            // This one is inferred from a call that fails.
            trailing_dots: self.trailing_dots && other.trailing_dots,
            ..self
        }
    }

    pub(crate) fn encode(self) -> String {
        let words = [
            (self.modes, "modes"),
            (self.nanoseconds, "nanoseconds"),
            (self.links, "links"),
            (!self.times, "timeless"),
            (self.trailing_dots, "dots"),
        ];
        words.iter().filter(|(kept, _)| *kept).map(|(_, word)| *word).collect::<Vec<_>>().join(" ")
    }

    pub(crate) fn decode(text: &str) -> Self {
        let [modes, nanoseconds, links, trailing_dots] =
            ["modes", "nanoseconds", "links", "dots"].map(|word| text.contains(word));
        Self { modes, times: !text.contains("timeless"), nanoseconds, links, trailing_dots, ..Self::LEAST }
    }

    /// FAT and its kin invent inode numbers and change times, so those are left out there.
    pub(crate) fn stamp(self, stat: &Stat) -> Stamp {
        let modified = stat.modified.as_nanos() as u64;
        let inode = if self.native { stat.inode } else { 0 };
        let (changed, mode) =
            if self.modes { (stat.changed.as_nanos() as u64, stat.mode.into()) } else { (0, 0) };
        self.stamping.of(&[stat.size, modified, changed, inode, mode])
    }

    pub(crate) fn folder_stamp(self, stat: &Stat) -> Stamp {
        if self.native { Stamp::of(&[stat.inode]) } else { Stamp::UNTRUSTED }
    }

    /// Whether any change after `now` is sure to move the stamp.
    pub(crate) fn is_settled(self, stat: &Stat, now: Time) -> bool {
        if self.native && stat.changed.nanos != 0 {
            // A time far ahead of the clock was made before the clock was set back.
            stat.changed < now || !stat.changed.is_near(now)
        } else {
            !stat.modified.is_near(now) && (!self.modes || !stat.changed.is_near(now))
        }
    }

    /// The stamp of a file that we have just written. It is fresh, but an edit would move its time.
    pub(crate) fn written_stamp(self, stat: &Stat, now: Time) -> Stamp {
        let moves = self.native && stat.changed.nanos != 0 && stat.modified < now;
        if moves || !stat.modified.is_near(now) { self.stamp(stat) } else { Stamp::UNTRUSTED }
    }

    /// The mode to report: what the filesystem keeps, or else what the replica was last told.
    pub(crate) fn mode(self, stat: &Stat, remembered: Mode) -> Mode {
        if self.modes { Some(stat.mode & 0o777) } else { remembered }
    }

    /// Whether a file that was given the time `wanted` may show `shown` without anyone's touch.
    pub(crate) fn could_show(self, shown: Time, wanted: Time) -> bool {
        !self.times || shown.could_stand_for(wanted, !self.nanoseconds)
    }

    /// An unread, unstamped entry for a file.
    pub(crate) fn file(self, stat: &Stat, remembered: Mode) -> File {
        let (mode, coarse) = (self.mode(stat, remembered), !self.nanoseconds);
        File { size: stat.size, time: stat.modified, mode, coarse, ..File::default() }
    }
}

/// Waits until the clock that stamps files is past all that it stamped at `start`.
pub(crate) async fn tick_past(disk: &dyn Disk, start: Time) {
    let deadline = turn::now() + Duration::from_millis(30);
    // Recent kernels may stamp a file up to a tick ahead of that clock.
    let ahead = start.as_nanos() + 4_000_000;
    while disk.now().as_nanos() <= ahead && turn::now() < deadline {
        turn::sleep(Duration::from_millis(1)).await;
    }
}
