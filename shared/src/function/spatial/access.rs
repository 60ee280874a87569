//! Functions that count or pick the parts of a shape.

use crate::function::{Bounds, Library, Output};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Parts");
    f.scalar("st_numgeometries(geometry) int4", |shape: Geometry| {
        members(shape.root).len()
    })
    .doc("How many members it has.")
    .first_release(1);
    f.scalar(
        "st_geometryn(geometry, int4) geometry",
        |shape: Geometry, n: i64| {
            shape.try_map(|root| members(root).into_iter().nth((n - 1) as usize))
        },
    )
    .doc("A member, counted from 1.")
    .bounds(Bounds::Inside)
    .first_release(2);
    f.scalar("st_startpoint(geometry) geometry", |shape: Geometry| {
        shape.try_map(|mut root| Some(Part::point(root.leaves_mut().first()?.vertices().next()?)))
    })
    .doc("Its first vertex.")
    .inside()
    .first_release(1);
    f.scalar("st_endpoint(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| match root {
            Part::Line(line) => Some(Part::Point(Some(*line.last()?))),
            _ => None,
        })
    })
    .doc("The last vertex of a line.")
    .inside()
    .first_release(1);
    f.scalar("st_exteriorring(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| match root {
            Part::Polygon(rings) => Some(Part::Line(rings.into_iter().next().unwrap_or_default())),
            _ => None,
        })
    })
    .doc("The shell of a polygon.")
    .inside()
    .first_release(1);
    f.scalar("st_collectionextract(geometry, int4 = 0) geometry", collection_extract)
        .doc("Its points (1), lines (2) or polygons (3), and by default the highest of those that it has.").inside().first_release(2);
    f.scalar("st_numpoints(geometry) int4", |shape: Geometry| {
        shape.as_line().ok().map(<[_]>::len)
    })
    .doc("How many vertices a line has.");
    f.scalar(
        "st_pointn(geometry, int4) geometry",
        |shape: Geometry, n: i64| {
            let line = shape.as_line().ok()?;
            let at = if n < 0 { n + line.len() as i64 } else { n - 1 };
            Some(shape.with(Part::point(*line.get(usize::try_from(at).ok()?)?)))
        },
    )
    .doc("A vertex of a line, counted from 1, or from -1 at its end.")
    .inside()
    .output(Output::Point);
    f.scalar(
        "st_numinteriorring|st_numinteriorrings(geometry) int4",
        |shape: Geometry| match shape.root {
            Part::Polygon(rings) => Some(rings.len().saturating_sub(1)),
            _ => None,
        },
    )
    .doc("How many holes a polygon has.");
    f.scalar(
        "st_interiorringn(geometry, int4) geometry",
        |shape: Geometry, n: i64| {
            shape.try_map(|root| match root {
                Part::Polygon(rings) if n > 0 => rings.into_iter().nth(n as usize).map(Part::Line),
                _ => None,
            })
        },
    )
    .doc("A hole of a polygon as a line, counted from 1.");
    f.scalar("st_points(geometry) geometry", |shape: Geometry| {
        shape.with(Part::multipoint(shape.root.vertices()))
    })
    .doc("All its vertices.");
}

/// A single shape is its own one member, and an empty shape has none.
fn members(root: Part) -> Vec<Part> {
    match root {
        _ if root.is_empty() => vec![],
        Part::Many(_, members) => members,
        single => vec![single],
    }
}

fn collection_extract(shape: Geometry, asked: i64) -> Result<Option<Geometry>> {
    if !(0..=3).contains(&asked) {
        return Err(Error::invalid(
            "the type must be 1 for points, 2 for lines or 3 for polygons",
        ));
    }
    Ok(shape.try_map(|root| {
        let leaves = root.leaves();
        let highest = leaves.iter().map(|leaf| leaf.kind() as u32).max();
        let Some(kind) =
            Kind::from_code(asked as u32).or_else(|| highest.and_then(Kind::from_code))
        else {
            return Some(match root {
                Part::Many(..) => Part::empty(Kind::Collection),
                single => single,
            });
        };
        Some(match root {
            Part::Many(..) => {
                let wanted = leaves.into_iter().filter(|leaf| leaf.kind() == kind);
                Part::Many(kind.multiple(), wanted.cloned().collect())
            }
            _ if root.kind() == kind => root,
            _ => Part::empty(kind),
        })
    }))
}
