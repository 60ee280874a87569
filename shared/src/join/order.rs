//! An order in which boxes that follow each other mostly lie near each other.

use crate::geometry::Bbox;

/// The boxes' positions, along a Z-order curve through their centres.
pub fn spatial_order(boxes: &[Bbox]) -> Vec<u32> {
    let all = boxes.iter().fold(Bbox::EMPTY, |all, own| all.union(own));
    let cell = |value: f64, low: f64, span: f64| spread(((value - low) / span * 65_535.0) as u16);
    let keyed = boxes.iter().zip(0_u32..).map(|(own, at)| {
        let (x, y) = own.center();
        let key = cell(x, all.min_x, all.width()) | cell(y, all.min_y, all.height()) << 1;
        u64::from(key) << 32 | u64::from(at)
    });
    let mut keyed: Vec<_> = keyed.collect();
    keyed.sort_unstable();
    keyed.into_iter().map(|both| both as u32).collect()
}

/// Puts a zero before each bit.
fn spread(bits: u16) -> u32 {
    let steps = [
        (8, 0x00ff_00ff),
        (4, 0x0f0f_0f0f),
        (2, 0x3333_3333),
        (1, 0x5555_5555),
    ];
    steps.into_iter().fold(bits.into(), |bits, (shift, mask)| {
        (bits | bits << shift) & mask
    })
}
