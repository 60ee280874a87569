//! Google's encoded polylines: the steps in latitude and longitude, in groups of five bits as letters.

use geo::Coord;
use itertools::Itertools;

use super::twkb::{unzigzag, zigzag};
use crate::{Error, Result};

const FIRST_LETTER: u8 = 63;
const CONTINUES: u8 = 0x20;

pub(crate) fn encode(points: impl Iterator<Item = Coord>, decimals: i32) -> String {
    let whole = points.map(|point| {
        [point.y, point.x].map(|degrees| (degrees * 10_f64.powi(decimals)).round() as i32)
    });
    let steps = [[0, 0]]
        .into_iter()
        .chain(whole)
        .tuple_windows()
        .flat_map(|(from, to)| [0, 1].map(|axis| to[axis].wrapping_sub(from[axis])));
    let mut out = String::new();
    for mut rest in steps.map(|step| zigzag(step.into())) {
        while rest >= CONTINUES.into() {
            out.push(char::from((rest as u8 & 0x1f | CONTINUES) + FIRST_LETTER));
            rest >>= 5;
        }
        out.push(char::from(rest as u8 + FIRST_LETTER));
    }
    out
}

pub(crate) fn decode(text: &str, decimals: i32) -> Result<Vec<Coord>> {
    let number = |letters: &[u8]| {
        let groups = letters.iter().rev().map(|letter| {
            letter
                .checked_sub(FIRST_LETTER)
                .filter(|group| *group < 2 * CONTINUES)
        });
        let is_whole = letters.len() <= 7 && *letters.last()? < FIRST_LETTER + CONTINUES;
        is_whole
            .then_some(groups)?
            .try_fold(0, |all, group| Some(all << 5 | u64::from(group? & 0x1f)))
            .map(unzigzag)
    };
    let steps: Option<Vec<i64>> = text
        .as_bytes()
        .split_inclusive(|letter| *letter < FIRST_LETTER + CONTINUES)
        .map(number)
        .collect();
    let steps = steps
        .filter(|steps| steps.len() % 2 == 0)
        .ok_or_else(|| Error::invalid("the text is no encoded polyline"))?;
    let places = steps
        .as_chunks()
        .0
        .iter()
        .scan(Coord { x: 0, y: 0 }, |place, &[y, x]| {
            *place = *place + Coord { x, y };
            Some(
                Coord {
                    x: place.x as f64,
                    y: place.y as f64,
                } / 10_f64.powi(decimals),
            )
        });
    Ok(places.collect())
}
