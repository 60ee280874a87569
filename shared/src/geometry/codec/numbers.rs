//! Packs a sequence of doubles, to the bit.
//!
//! Each block is turned into integers in the most compact of four forms. The differences between
//! neighbours are then written as planes of bytes: all the low bytes first. High planes are nearly
//! constant, which is what zstd does best on.
//!
//! A number that does not fit its form follows whole, as an exception. The second version gives its
//! [`residuals`] instead: by how much its bits differ from those of the nearest number that fits.

use super::residuals::{self, width};
use super::{Input, Room, Version, damaged, write_count};
use crate::Result;

/// Numbers to a block. Longer planes compress better, and shorter blocks stay in the cache and
/// follow a change of precision sooner.
const BLOCK: usize = 16_384;
/// Numbers of a block that are tried in each form before one is chosen.
const SAMPLE: usize = 32;
const POWERS: [f64; 13] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12,
];
const UNITS: [f64; 13] = [
    1e0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12,
];
/// Adding this rounds a double below 2^51 to a whole number, which its low bits then hold.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// Set beside the number of a block's planes, if residuals follow them.
const HAS_RESIDUALS: u8 = 0x80;

#[derive(Clone, Copy)]
enum Form {
    /// A whole number of this many decimal places.
    Decimal(u8),
    /// The same, but multiplied by its unit, as readers of fixed-point formats do. About a third
    /// of such numbers differ from the decimal in their last bit.
    Scaled(u8),
    Single,
    Double,
}

impl Form {
    fn code(self) -> u8 {
        match self {
            Self::Decimal(places) => places,
            Self::Scaled(places) => 16 + places,
            Self::Single => 32,
            Self::Double => 64,
        }
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..POWERS.len() as u8)
            .flat_map(|places| [Self::Decimal(places), Self::Scaled(places)])
            .chain([Self::Single, Self::Double])
    }

    #[inline]
    fn pack(self, bits: u64) -> u64 {
        let number = f64::from_bits(bits);
        match self {
            Self::Decimal(places) | Self::Scaled(places) => (number * POWERS[usize::from(places)]
                + ROUNDER)
                .to_bits()
                .wrapping_sub(ROUNDER.to_bits()),
            Self::Single => (number as f32).to_bits().into(),
            Self::Double => bits,
        }
    }

    #[inline]
    fn unpack(self, packed: u64) -> u64 {
        let whole = f64::from_bits(packed.wrapping_add(ROUNDER.to_bits())) - ROUNDER;
        match self {
            Self::Decimal(places) => (whole / POWERS[usize::from(places)]).to_bits(),
            Self::Scaled(places) => (whole * UNITS[usize::from(places)]).to_bits(),
            Self::Single => f64::from(f32::from_bits(packed as u32)).to_bits(),
            Self::Double => packed,
        }
    }

    /// What arithmetic makes of a NaN differs between machines, so none is ever computed.
    #[inline]
    fn fits(self, bits: u64, packed: u64) -> bool {
        matches!(self, Self::Double)
            || (self.unpack(packed) == bits) & !f64::from_bits(bits).is_nan()
    }

    /// The integer that stands for a number, and what the reader must add to that.
    #[inline]
    fn approximate(self, bits: u64, otherwise: u64) -> (u64, u64) {
        let packed = self.pack(bits);
        if self.fits(bits, packed) {
            return (packed, 0);
        }
        let is_number = f64::from_bits(self.unpack(packed)).is_finite();
        let packed = if is_number { packed } else { otherwise };
        (packed, zigzag(bits.wrapping_sub(self.unpack(packed))))
    }

    fn best_for(block: &[u64], version: Version) -> Self {
        let stride = block.len().div_ceil(SAMPLE);
        let cost = |form: &Self| -> u32 {
            let bits = |at: usize| {
                let before = form.pack(block[at.saturating_sub(1)]);
                let (packed, residual) = form.approximate(block[at], 0);
                let step = width(zigzag(packed.wrapping_sub(before)));
                match (residual, version) {
                    (0, _) => step,
                    (_, Version::First) => 80,
                    (_, Version::Second) => step + width(residual) + 3,
                }
            };
            (0..block.len()).step_by(stride).map(bits).sum()
        };
        Self::all().min_by_key(cost).unwrap_or(Self::Double)
    }
}

/// Small differences of either sign become small numbers.
#[inline]
fn zigzag(difference: u64) -> u64 {
    (difference << 1) ^ (difference.cast_signed() >> 63).cast_unsigned()
}

#[inline]
fn unzigzag(step: u64) -> u64 {
    (step >> 1) ^ (step & 1).wrapping_neg()
}

/// Takes the bits of each double, and leaves them overwritten.
pub(super) fn encode(numbers: &mut [u64], version: Version, out: &mut Vec<u8>) {
    write_count(numbers.len(), out);
    let (mut exceptions, mut rests) = (vec![], vec![]);
    for block in numbers.chunks_mut(BLOCK) {
        let form = Form::best_for(block, version);
        let (first, _) = form.approximate(block[0], 0);
        let (mut previous, mut used) = (first, 0);
        rests.clear();
        for (at, number) in block.iter_mut().enumerate() {
            let (mut packed, residual) = form.approximate(*number, previous);
            match (residual, version) {
                (0, _) => {}
                (_, Version::First) => {
                    exceptions.push((at, *number));
                    packed = previous;
                }
                (_, Version::Second) => {
                    rests.resize(at, 0);
                    rests.push(residual);
                }
            }
            *number = zigzag(packed.wrapping_sub(previous));
            (previous, used) = (packed, used | *number);
        }
        let planes = 8 - used.leading_zeros() / 8;
        let flag = if rests.is_empty() { 0 } else { HAS_RESIDUALS };
        out.extend([form.code(), planes as u8 | flag]);
        out.extend(first.to_le_bytes());
        for plane in 0..planes {
            out.extend(block.iter().map(|step| (step >> (8 * plane)) as u8));
        }
        if !rests.is_empty() {
            rests.resize(block.len(), 0);
            residuals::encode(&rests, out);
        }
        write_count(exceptions.len(), out);
        let mut previous = 0;
        for (at, bits) in exceptions.drain(..) {
            write_count(at - std::mem::replace(&mut previous, at), out);
            out.extend(bits.to_le_bytes());
        }
    }
}

pub(super) fn decode(input: &mut Input, room: &mut Room) -> Result<Vec<u64>> {
    let length = input.count()?;
    room.spend(length, 8)?;
    if length / BLOCK > input.0.len() {
        return Err(damaged());
    }
    let word = |input: &mut Input| {
        input
            .take(8)?
            .try_into()
            .map(u64::from_le_bytes)
            .map_err(|_| damaged())
    };
    let mut numbers = vec![0; length];
    for block in numbers.chunks_mut(BLOCK) {
        let (code, planes, mut previous) = (input.byte()?, input.byte()?, word(input)?);
        let (has_residuals, planes) = (planes & HAS_RESIDUALS != 0, planes & !HAS_RESIDUALS);
        let form = Form::all()
            .find(|form| form.code() == code && planes <= 8)
            .ok_or_else(damaged)?;
        for plane in 0..planes {
            let bytes = input.take(block.len())?;
            for (step, &byte) in block.iter_mut().zip(bytes) {
                *step |= u64::from(byte) << (8 * plane);
            }
        }
        for number in block.iter_mut() {
            previous = previous.wrapping_add(unzigzag(*number));
            *number = previous;
        }
        // A loop of its own, so that it vectorises.
        for number in block.iter_mut() {
            *number = form.unpack(*number);
        }
        if has_residuals {
            residuals::decode(input, block.len(), |at, residual| {
                block[at] = block[at].wrapping_add(unzigzag(residual));
            })?;
        }
        let mut at = 0usize;
        for _ in 0..input.count()? {
            at = at.saturating_add(input.count()?);
            *block.get_mut(at).ok_or_else(damaged)? = word(input)?;
        }
    }
    Ok(numbers)
}
