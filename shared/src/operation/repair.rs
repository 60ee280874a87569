//! Makes a valid shape of one that is not.

use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use super::validity::{distinct, is_valid};
use super::{Overlay, union_all};
use crate::Result;
use crate::geometry::Dimension;
use crate::geometry::segment::by_position;
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::interrupt::checkpoint;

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
        checkpoint();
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

/// Each ring encloses all that it winds around. Holes are cut out of their shell, or else stand
/// alone, and polygons that overlap are merged. A part with too little extent for its type is dropped,
/// unless it `keeps_collapsed`.
pub(crate) fn make_valid_by_structure(part: Part, keeps_collapsed: bool) -> Result<Part> {
    let kind = part.kind();
    let collapsed = |path: &[Vertex]| match distinct(path)[..] {
        _ if !keeps_collapsed => Part::empty(kind),
        [point] => Part::point(point),
        ref line => Part::line(line),
    };
    Ok(match part {
        _ if part.is_empty() => part,
        Part::Point(_) => part,
        Part::Line(line) if distinct(&line).len() < 2 => collapsed(&line),
        Part::Line(line) => Part::line(&distinct(&line)),
        Part::Polygon(rings) => {
            let shell = enclosed(&rings[0])?.to_shape()?;
            if shell.is_empty() {
                return Ok(collapsed(&rings[0]));
            }
            let holes: Vec<_> = rings[1..]
                .iter()
                .map(|hole| enclosed(hole)?.to_shape())
                .try_collect()?;
            let (holes, strays): (Vec<_>, Vec<_>) = holes
                .into_iter()
                .partition(|hole| hole.is_within(&shell, 0.0));
            let holes = Part::collect(union_all(holes.into_iter().map(Ok), None)?);
            let rest = Overlay::Difference.of(&shell, &holes.to_shape()?)?;
            Part::simplest(
                union_all(
                    [rest.to_shape()]
                        .into_iter()
                        .chain(strays.into_iter().map(Ok)),
                    None,
                )?,
                kind,
            )
        }
        Part::Many(_, members) => {
            let repaired = members
                .into_iter()
                .map(|member| make_valid_by_structure(member, keeps_collapsed));
            let mut repaired: Vec<Part> = repaired.try_collect()?;
            repaired.retain(|member| kind == Kind::Collection || !member.is_empty());
            match kind {
                Kind::Collection | Kind::MultiPoint => Part::Many(kind, repaired),
                _ if kind == Kind::MultiPolygon
                    && repaired
                        .iter()
                        .any(|member| member.dimension() == Dimension::Area) =>
                {
                    Part::many(kind, union_all(repaired.iter().map(Part::to_shape), None)?)
                }
                _ if repaired
                    .iter()
                    .all(|member| Some(member.kind()) == kind.member()) =>
                {
                    Part::Many(kind, repaired)
                }
                _ => Part::simplest(repaired, kind),
            }
        }
    })
}

fn enclosed(ring: &[Vertex]) -> Result<Part> {
    let (mut linework, mut ring) = (Linework::default(), distinct(ring));
    ring.extend(ring.first().copied());
    linework.add(&ring, Label::ring(0, 1));
    Ok(Part::collect(
        Arrangement::new(linework)?.polygons(|[winding, _]| winding != 0),
    ))
}
