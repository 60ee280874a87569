//! An oid is often the row's key. Where the key is hidden, a stream sees oids through a secret
//! permutation of its own.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

/// A Feistel network over the standard library's keyed hash.
#[derive(Clone, Default)]
pub(crate) struct OidMask(RandomState);

const ROUNDS: u8 = 6;

impl OidMask {
    /// One that all streams of this process share.
    pub(super) fn lasting() -> &'static Self {
        static MASK: LazyLock<OidMask> = LazyLock::new(OidMask::default);
        &MASK
    }

    pub(crate) fn hide(&self, oid: u64) -> u64 {
        self.permute(oid, 0..ROUNDS)
    }

    pub(super) fn reveal(&self, masked: u64) -> u64 {
        self.permute(masked, (0..ROUNDS).rev())
    }

    fn permute(&self, value: u64, rounds: impl Iterator<Item = u8>) -> u64 {
        let round = |(left, right): (u32, u32), round| {
            (right, left ^ self.0.hash_one((round, right)) as u32)
        };
        let (left, right) = rounds.fold(((value >> 32) as u32, value as u32), round);
        u64::from(right) << 32 | u64::from(left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_mask_undoes_it() {
        let (mask, other) = (OidMask::default(), OidMask::default());
        for oid in [0, 1, 17, 1 << 32, u64::MAX] {
            assert_eq!(mask.reveal(mask.hide(oid)), oid);
            assert_ne!(other.reveal(mask.hide(oid)), oid);
        }
    }
}
