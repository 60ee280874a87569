//! SVG path data, as PostGIS writes it. The y axis points down there, so each y changes its sign.

use geo::Coord;
use itertools::Itertools;

use super::tree::{Kind, Part, Vertex};
use super::wkt::write_number;

/// If it `is_relative`, a path gives each vertex as the step from the last.
pub(crate) fn write(part: &Part, is_relative: bool, decimals: usize) -> String {
    let numbers = |point: Coord| {
        [point.x, -point.y].map(|number| {
            let mut text = String::new();
            write_number(number, decimals, &mut text);
            text
        })
    };
    let path = |vertices: &[Vertex]| {
        // Steps between rounded vertices add up to the right place.
        let scale = 10_f64.powi(decimals.min(15) as i32);
        let rounded = |value: f64| {
            if decimals < 15 {
                (value * scale).round() / scale
            } else {
                value
            }
        };
        let places = vertices.iter().map(|vertex| Coord {
            x: rounded(vertex.xy.x),
            y: rounded(vertex.xy.y),
        });
        let steps = [Coord::zero()]
            .into_iter()
            .chain(places)
            .tuple_windows()
            .map(|(from, to)| to - from);
        let points = if is_relative {
            steps.collect_vec()
        } else {
            vertices.iter().map(|vertex| vertex.xy).collect()
        };
        let mut points = points.into_iter().map(|point| numbers(point).join(" "));
        let first = points.next().unwrap_or_default();
        format!(
            "M {first} {} {}",
            if is_relative { 'l' } else { 'L' },
            points.join(" ")
        )
    };
    match part {
        _ if part.is_empty() => String::new(),
        Part::Point(point) => {
            let ([x, y], prefix) = (
                numbers(point.map(|point| point.xy).unwrap_or_default()),
                if is_relative { "" } else { "c" },
            );
            format!(r#"{prefix}x="{x}" {prefix}y="{y}""#)
        }
        Part::Line(line) => path(line),
        Part::Polygon(rings) => {
            let closed = |ring: &Vec<Vertex>| {
                path(&ring[..ring.len().saturating_sub(1)]) + if is_relative { " z" } else { " Z" }
            };
            rings.iter().map(closed).join(" ")
        }
        Part::Many(kind, members) => members
            .iter()
            .map(|member| write(member, is_relative, decimals))
            .join(match kind {
                Kind::MultiPoint => ",",
                Kind::Collection => ";",
                _ => " ",
            }),
    }
}
