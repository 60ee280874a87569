//! Well-known text, as PostGIS reads and writes it.

mod parse;

use std::fmt::Write;

pub(crate) use parse::parse;

use super::Srid;
use super::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::types::float::to_even;

/// How many decimals PostGIS prints unless told otherwise.
pub(crate) const DECIMALS: usize = 15;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    /// `POINT Z (1 2 3)`
    Iso,
    /// `SRID=4326;POINT(1 2 3)`
    Extended,
}

pub(crate) fn write(geometry: &Geometry, dialect: Dialect, decimals: usize) -> String {
    let mut writer = Writer {
        out: String::new(),
        axes: geometry.axes,
        dialect,
        decimals,
    };
    if dialect == Dialect::Extended && geometry.srid != Srid::UNKNOWN {
        writer.out = format!("SRID={};", geometry.srid);
    }
    writer.tagged(&geometry.root);
    writer.out
}

struct Writer {
    out: String,
    axes: Axes,
    dialect: Dialect,
    decimals: usize,
}

impl Writer {
    fn tagged(&mut self, part: &Part) {
        self.out
            .extend(part.kind().name().chars().map(|c| c.to_ascii_uppercase()));
        self.out
            .push_str(match (self.dialect, self.axes.z, self.axes.m) {
                (Dialect::Iso, true, true) => " ZM ",
                (Dialect::Iso, true, false) => " Z ",
                (Dialect::Iso, false, true) => " M ",
                (Dialect::Extended, false, true) => "M",
                _ => "",
            });
        self.content(part);
    }

    fn content(&mut self, part: &Part) {
        match part {
            Part::Point(vertex) => self.list(vertex.as_slice(), Self::vertex),
            Part::Line(vertices) => self.list(vertices, Self::vertex),
            Part::Polygon(rings) => self.list(rings, |this, ring| this.list(ring, Self::vertex)),
            Part::Many(Kind::Collection, members) => self.list(members, Self::tagged),
            Part::Many(_, members) => self.list(members, |this, member| match member {
                Part::Point(Some(point)) if this.dialect == Dialect::Extended => this.vertex(point),
                other => this.content(other),
            }),
        }
    }

    fn list<T>(&mut self, items: &[T], mut each: impl FnMut(&mut Self, &T)) {
        if items.is_empty() {
            let spaced = self.out.ends_with([' ', ',', '(']);
            return self.out.push_str(if spaced { "EMPTY" } else { " EMPTY" });
        }
        for (position, item) in items.iter().enumerate() {
            self.out.push(if position == 0 { '(' } else { ',' });
            each(self, item);
        }
        self.out.push(')');
    }

    fn vertex(&mut self, vertex: &Vertex) {
        for ordinate in vertex.ordinates(self.axes) {
            write_number(ordinate, self.decimals, &mut self.out);
            self.out.push(' ');
        }
        self.out.pop();
    }
}

/// Appends the shortest digits that read back as `value`, rounded half to even at `decimals`.
/// Magnitudes outside 1e-8 to 1e15 take an exponent.
pub(crate) fn write_number(value: f64, decimals: usize, out: &mut String) {
    let start = out.len();
    let plain = value == 0.0 || !value.is_finite() || (value.abs() > 1e-8 && value.abs() < 1e15);
    let exponent = if plain {
        out.push_str(&to_even((value + 0.0).to_string(), value));
        None
    } else {
        let text = to_even(format!("{value:e}"), value);
        let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
        out.push_str(mantissa);
        exponent.parse::<i32>().ok()
    };
    if let Some(rounded) = round_decimal(&out[start..], decimals) {
        out.replace_range(start.., &rounded);
    }
    if let Some(exponent) = exponent {
        let _ = write!(out, "e{exponent:+}");
    }
}

/// Rounds a printed number, unless it is short enough already.
fn round_decimal(number: &str, decimals: usize) -> Option<String> {
    let (whole, fraction) = number.split_once('.')?;
    let dropped = fraction
        .len()
        .checked_sub(decimals)
        .filter(|&dropped| dropped > 0)?;
    let digits: u128 = format!("{}{fraction}", whole.trim_start_matches('-'))
        .parse()
        .ok()?;
    let unit = 10u128.pow(dropped as u32);
    let (kept, rest) = (digits / unit, digits % unit);
    let kept = kept + u128::from(2 * rest + kept % 2 > unit);
    let sign = if whole.starts_with('-') && kept != 0 {
        "-"
    } else {
        ""
    };
    let one = 10u128.pow(decimals as u32);
    let text = format!("{sign}{}.{:0decimals$}", kept / one, kept % one);
    Some(text.trim_end_matches('0').trim_end_matches('.').to_owned())
}
