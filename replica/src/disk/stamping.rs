//! The two ways to hash what `stat` says of a file. It goes with the algorithm of the index: release 0.1 opens
//! one in SHA-1, and under stamps that it does not know it would take a corrupt file for an edited one.

use state::{Algorithm, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamping {
    /// That of release 0.1. Without SHA instructions it takes a twelfth of an idle run.
    Sha1,
    /// The finalizer of SplitMix64, once for each number.
    Mixed,
}

impl Stamping {
    pub(crate) fn of_index(algorithm: Algorithm) -> Self {
        if algorithm == Algorithm::Sha1 { Self::Sha1 } else { Self::Mixed }
    }

    pub(crate) fn of(self, numbers: &[u64]) -> Stamp {
        let add = |sum: u64, number: &u64| {
            let sum = (sum ^ number).wrapping_add(0x9e37_79b9_7f4a_7c15);
            let sum = (sum ^ sum >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let sum = (sum ^ sum >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            sum ^ sum >> 31
        };
        match self {
            Self::Sha1 => Stamp::of(numbers),
            // The two lowest have meanings of their own.
            Self::Mixed => Stamp(numbers.iter().fold(0, add).max(2)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn the_mix_is_the_published_one() {
        assert_eq!(Stamping::Mixed.of(&[0]), Stamp(0xe220_a839_7b1d_cdaf));
    }

    #[test]
    fn numbers_that_change_together_or_swap_give_other_stamps() {
        let rows = (0..8u64.pow(5)).map(|row| [0, 3, 6, 9, 12].map(|shift| row >> shift & 7));
        assert_eq!(rows.map(|row| Stamping::Mixed.of(&row)).collect::<BTreeSet<_>>().len(), 8usize.pow(5));
    }
}
