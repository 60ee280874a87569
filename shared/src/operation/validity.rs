//! Whether a shape is valid by the OGC's rules, and the repair of one that is not.

use geo::Coord;
use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use crate::Result;
use crate::geometry::segment::by_position;
use crate::geometry::shape::counterclockwise;
use crate::geometry::tree::{Kind, Part, Vertex};

pub(crate) fn is_valid(part: &Part) -> Result<bool> {
    Ok(match part {
        _ if part.is_empty() => true,
        Part::Point(_) => true,
        Part::Line(line) => distinct(line).len() > 1,
        // Traced anew, a polygon has other rings if one touches itself or cuts the interior in two.
        Part::Polygon(rings) => match clean_arrangement(&[part])? {
            Some(graph) => matches!(
                &graph.polygons(|[winding, _]| winding == 1)[..],
                [Part::Polygon(traced)] if traced.len() == rings.len()
            ),
            None => false,
        },
        Part::Many(kind, members) => {
            members
                .iter()
                .map(is_valid)
                .process_results(|mut each| each.all(|valid| valid))?
                && (*kind != Kind::MultiPolygon
                    || members.len() == 1
                    || clean_arrangement(&part.leaves())?.is_some())
        }
    })
}

fn distinct(path: &[Vertex]) -> Vec<Coord> {
    path.iter().map(|vertex| vertex.xy).dedup().collect()
}

/// The arrangement of polygons whose rings are closed, share no stretch and cover nothing twice.
fn clean_arrangement(polygons: &[&Part]) -> Result<Option<Arrangement>> {
    let mut linework = Linework::default();
    for (position, ring) in polygons
        .iter()
        .flat_map(|part| part.runs().into_iter().enumerate())
    {
        let ring = distinct(ring);
        if ring.len() < 4 || ring.first() != ring.last() {
            return Ok(None);
        }
        let step = if counterclockwise(&ring) == (position == 0) {
            1
        } else {
            -1
        };
        linework.add(&ring, Label::ring(0, step));
    }
    let graph = Arrangement::new(linework)?;
    let mut windings = (0..graph.strands()).flat_map(|strand| graph.sides(strand));
    let clean = !graph.has_overlap() && windings.all(|[winding, _]| matches!(winding, 0 | 1));
    Ok(clean.then_some(graph))
}

/// Keeps every vertex. The area is what an odd number of rings enclose, edges that bound none of
/// it become lines, and paths of no length become points.
pub(crate) fn make_valid(part: Part) -> Result<Part> {
    if is_valid(&part)? {
        return Ok(part);
    }
    let kind = part.kind();
    let parts = match part {
        Part::Many(Kind::Collection, members) => {
            return Ok(Part::Many(
                kind,
                members.into_iter().map(make_valid).try_collect()?,
            ));
        }
        Part::Many(Kind::MultiLine, lines) => lines.into_iter().map(make_valid).try_collect()?,
        _ => from_rings(&part)?,
    };
    Ok(match kind.member() {
        Some(_) => Part::collect(parts).grouped(),
        None => Part::simplest(parts, kind).grouped(),
    })
}

fn from_rings(part: &Part) -> Result<Vec<Part>> {
    let (mut linework, mut points) = (Linework::default(), vec![]);
    for mut ring in part.runs().into_iter().map(distinct) {
        match ring[..] {
            [] => {}
            [point] => points.push(point),
            [start, ..] => {
                ring.push(start);
                linework.add(&ring, Label::ring(0, 1));
            }
        }
    }
    let graph = Arrangement::new(linework)?;
    let mut parts = graph.polygons(|[winding, _]| winding % 2 != 0);
    let loose = (0..graph.strands()).filter(|&strand| graph.label(strand).step[0] % 2 == 0);
    parts.extend(loose.map(|strand| Part::line(graph.vertices(strand))));
    points.sort_unstable_by(by_position);
    parts.extend(
        points
            .into_iter()
            .dedup()
            .map(|p| Part::Point(Some(p.into()))),
    );
    Ok(parts)
}
