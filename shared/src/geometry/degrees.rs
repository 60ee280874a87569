//! A latitude or longitude in degrees, minutes and seconds.

use itertools::Itertools;

use crate::{Error, Result};

const UNITS: [char; 3] = ['D', 'M', 'S'];

/// In the template, runs of `D`, `M` and `S` stand for the digits of each unit, with decimals after a
/// point. `C` stands for the first of `directions`, or for the second if the angle is negative.
pub(crate) fn write(angle: f64, template: &str, directions: [char; 2]) -> Result<String> {
    let template = if template.is_empty() {
        "D°M'S.SSS\"C"
    } else {
        template
    };
    let mut pieces: Vec<String> = Vec::new();
    for c in template.chars() {
        match pieces.last_mut() {
            Some(run) if run.starts_with(UNITS) && (run.starts_with(c) || c == '.') => run.push(c),
            _ => pieces.push(c.into()),
        }
    }
    let runs = UNITS.map(|unit| {
        pieces
            .iter()
            .filter(|piece| piece.starts_with(unit))
            .collect_vec()
    });
    let units = runs.iter().take_while(|runs| runs.len() == 1).count();
    if units == 0
        || runs[units..].iter().any(|runs| !runs.is_empty())
        || template.matches('C').count() > 1
    {
        return Err(Error::invalid(
            "the template must have degrees, may have minutes and then seconds, and has each at most once",
        ));
    }
    let decimals = |run: &str| {
        run.split_once('.')
            .map_or(0, |(_, decimals)| decimals.matches(UNITS).count().min(99))
    };
    let mut values = [angle.abs(), 0.0, 0.0];
    for at in 1..units {
        (values[at], values[at - 1]) = (values[at - 1].fract() * 60.0, values[at - 1].trunc());
    }
    // Rounding can fill the last unit, which then carries over.
    let scale = 10_f64.powi(decimals(runs[units - 1][0]) as i32);
    for at in (1..units).rev() {
        if (values[at] * scale).round() >= 60.0 * scale {
            (values[at], values[at - 1]) = (0.0, values[at - 1] + 1.0);
        }
    }
    if angle < 0.0 && !template.contains('C') {
        values[0] = -values[0];
    }
    let piece = |piece: &String| match UNITS.iter().position(|unit| piece.starts_with(*unit)) {
        Some(at) => format!(
            "{:1$.2$}",
            values[at],
            piece.find('.').unwrap_or(piece.len()).min(999),
            decimals(piece)
        ),
        None if piece == "C" => directions[usize::from(angle < 0.0)].into(),
        None => piece.clone(),
    };
    Ok(pieces.iter().map(piece).collect())
}
