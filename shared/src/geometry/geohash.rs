//! Geohashes. Each bit halves the globe's box, in longitude and in latitude by turns.

use super::Bbox;
use crate::{Error, Result};

const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
const GLOBE: Bbox = Bbox::new(-180.0, -90.0, 180.0, 90.0);
/// That many characters tell any two floats apart.
const OF_POINT: usize = 20;

/// The lower and the upper half of a cell, at the bit with this position.
fn halves(cell: Bbox, bit: usize) -> [Bbox; 2] {
    let (x, y) = cell.center();
    match bit % 2 {
        0 => [Bbox { max_x: x, ..cell }, Bbox { min_x: x, ..cell }],
        _ => [Bbox { max_y: y, ..cell }, Bbox { min_y: y, ..cell }],
    }
}

/// That of the box's centre. If no `length` is given, it is that of the least cell around the box.
pub(crate) fn encode(bbox: &Bbox, length: Option<usize>) -> Result<String> {
    if !GLOBE.contains(bbox) {
        return Err(Error::invalid(
            "a geohash needs longitude and latitude in degrees",
        ));
    }
    let (x, y) = bbox.center();
    // Each bit, and whether the whole box lies on its side of the cut.
    let bits = (0..).scan(GLOBE, |cell, bit| {
        let [low, high] = halves(*cell, bit);
        let is_high = x >= high.min_x && y >= high.min_y;
        *cell = if is_high { high } else { low };
        Some((
            usize::from(is_high),
            !bbox.intersects(if is_high { &low } else { &high }),
        ))
    });
    let is_point = bbox.width() + bbox.height() == 0.0;
    let length = length.unwrap_or_else(|| {
        if is_point {
            OF_POINT
        } else {
            bits.clone().take_while(|(_, is_clear)| *is_clear).count() / 5
        }
    });
    crate::types::must_fit(length, 8)?;
    let mut bits = bits.map(|(bit, _)| bit);
    Ok((0..length)
        .map(|_| char::from(DIGITS[bits.by_ref().take(5).fold(0, |digit, bit| digit << 1 | bit)]))
        .collect())
}

/// The cell of its first `length` characters.
pub(crate) fn decode(hash: &str, length: usize) -> Result<Bbox> {
    hash.chars()
        .take(length)
        .enumerate()
        .try_fold(GLOBE, |cell, (at, c)| {
            let digit = DIGITS
                .iter()
                .position(|digit| char::from(*digit) == c.to_ascii_lowercase());
            let digit = digit
                .ok_or_else(|| Error::invalid(format!("{c:?} is no character of a geohash")))?;
            Ok((0..5).fold(cell, |cell, bit| {
                halves(cell, 5 * at + bit)[digit >> (4 - bit) & 1]
            }))
        })
}
