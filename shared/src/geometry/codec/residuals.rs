//! Packs numbers of which most are zero or small: a byte for the count of each one's bits, and then all
//! their bits but the leading ones.

use super::{Input, damaged, write_count};
use crate::Result;

#[inline]
pub(super) fn width(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

pub(super) fn encode(residuals: &[u64], out: &mut Vec<u8>) {
    out.extend(residuals.iter().map(|residual| width(*residual) as u8));
    let (mut bytes, mut pending, mut count) = (vec![], 0_u128, 0);
    for &residual in residuals.iter().filter(|residual| **residual > 1) {
        let bits = width(residual) - 1;
        pending |= u128::from(residual ^ 1 << bits) << count;
        count += bits;
        while count >= 8 {
            bytes.push(pending as u8);
            (pending, count) = (pending >> 8, count - 8);
        }
    }
    bytes.extend((count > 0).then_some(pending as u8));
    write_count(bytes.len(), out);
    out.extend(bytes);
}

/// Calls `apply` with the position and the value of each of `length` residuals that is not zero.
pub(super) fn decode(
    input: &mut Input,
    length: usize,
    mut apply: impl FnMut(usize, u64),
) -> Result<()> {
    let (widths, size) = (input.take(length)?, input.count()?);
    let (mut bytes, mut pending, mut count) = (Input(input.take(size)?), 0_u128, 0);
    for (at, &width) in widths.iter().enumerate().filter(|(_, width)| **width > 0) {
        let bits = Some(width - 1).filter(|bits| *bits < 64);
        let bits = bits.ok_or_else(damaged)?;
        while count < bits {
            pending |= u128::from(bytes.byte()?) << count;
            count += 8;
        }
        apply(at, 1 << bits | pending as u64 & ((1 << bits) - 1));
        (pending, count) = (pending >> bits, count - bits);
    }
    Ok(())
}
