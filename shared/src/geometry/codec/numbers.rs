//! Packs a sequence of doubles, to the bit.
//!
//! Each block is turned into integers in the most compact of four forms, with the numbers that do
//! not fit as exceptions. The differences between neighbours are then written as planes of bytes:
//! all the low bytes first. High planes are nearly constant, which is what zstd does best on.

use super::{Input, Room, damaged, write_count};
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

    fn best_for(block: &[u64]) -> Self {
        let stride = block.len().div_ceil(SAMPLE);
        let cost = |form: &Self| -> u32 {
            let bits = |at: usize| {
                let [before, packed] = [at.saturating_sub(1), at].map(|at| form.pack(block[at]));
                let step = zigzag(packed.wrapping_sub(before));
                if form.fits(block[at], packed) {
                    u64::BITS - step.leading_zeros()
                } else {
                    80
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
pub(super) fn encode(numbers: &mut [u64], out: &mut Vec<u8>) {
    write_count(numbers.len(), out);
    let mut exceptions = vec![];
    for block in numbers.chunks_mut(BLOCK) {
        let form = Form::best_for(block);
        let first = form.pack(block[0]);
        let (mut previous, mut used) = (first, 0);
        for (at, number) in block.iter_mut().enumerate() {
            let mut packed = form.pack(*number);
            if !form.fits(*number, packed) {
                exceptions.push((at, *number));
                packed = previous;
            }
            *number = zigzag(packed.wrapping_sub(previous));
            (previous, used) = (packed, used | *number);
        }
        let planes = 8 - used.leading_zeros() / 8;
        out.extend([form.code(), planes as u8]);
        out.extend(first.to_le_bytes());
        for plane in 0..planes {
            out.extend(block.iter().map(|step| (step >> (8 * plane)) as u8));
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
        let mut at = 0usize;
        for _ in 0..input.count()? {
            at = at.saturating_add(input.count()?);
            *block.get_mut(at).ok_or_else(damaged)? = word(input)?;
        }
    }
    Ok(numbers)
}
