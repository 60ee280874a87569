//! Whether a shape is valid and simple by the OGC's rules, and if it is not valid, why and where.

use std::collections::HashMap;
use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use crate::Result;
use crate::geometry::Bbox;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::index::Edge;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::segment::{Segment, by_angle, by_position};
use crate::geometry::shape::{Paths, counterclockwise};
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::interrupt::checkpoint;

/// In the words of GEOS, for which users search.
pub(crate) struct Fault {
    pub reason: &'static str,
    pub place: Coord,
}

pub(crate) fn is_valid(part: &Part) -> Result<bool> {
    Ok(fault(part, false)?.is_none())
}

/// With `allows_inverted`, a ring may touch itself to form a hole, as in Esri's model.
pub(crate) fn fault(part: &Part, allows_inverted: bool) -> Result<Option<Fault>> {
    let found = |reason, place| Ok(Some(Fault { reason, place }));
    if let Part::Many(Kind::Collection | Kind::MultiLine, members) = part {
        return members
            .iter()
            .find_map(|member| fault(member, allows_inverted).transpose())
            .transpose();
    }
    let least = [1, 2, 4][part.dimension() as usize];
    for run in part.runs().into_iter().filter(|run| !run.is_empty()) {
        if least == 4 && run[0].xy != run[run.len() - 1].xy {
            return found("Ring is not closed", run[0].xy);
        } else if distinct(run).len() < least {
            return found("Too few points in geometry component", run[0].xy);
        }
    }
    if least < 4 || part.is_empty() {
        return Ok(None);
    }
    let rings = Rings::new(part);
    let touches = match rings.touches(allows_inverted) {
        ControlFlow::Break(fault) => return Ok(Some(fault)),
        ControlFlow::Continue(touches) => touches,
    };
    if let Some(fault) = rings.misplaced() {
        return Ok(Some(fault));
    }
    // Traced anew, a polygon whose rings touch has several parts if they cut its interior in two.
    for (shell, place) in touches.into_iter().sorted_by_key(|(shell, _)| *shell) {
        if rings.traced(shell)?.len() != 1 {
            return found("Interior is disconnected", place);
        }
    }
    Ok(None)
}

pub(super) fn distinct(path: &[Vertex]) -> Vec<Coord> {
    path.iter().map(|vertex| vertex.xy).dedup().collect()
}

/// How two edges meet.
enum Contact {
    /// They cross, or share a stretch.
    Through(Coord),
    /// An end of one lies on the other.
    Touch(Coord),
}

fn contact(a: Segment, b: Segment) -> Option<Contact> {
    if a.crosses(b) {
        return Some(Contact::Through(a.crossing(b)));
    }
    let mut shared = [b.from, b.to]
        .into_iter()
        .filter(|end| a.holds(*end))
        .chain([a.from, a.to].into_iter().filter(|end| b.holds(*end)));
    let first = shared.next()?;
    Some(if shared.all(|other| other == first) {
        Contact::Touch(first)
    } else {
        Contact::Through(first)
    })
}

/// Visits each pair of edges that meet, other than neighbours on a path at the vertex between them.
fn contacts<B>(
    paths: &Paths,
    mut visit: impl FnMut([Edge; 2], Contact) -> ControlFlow<B>,
) -> ControlFlow<B> {
    paths.own_edge_pairs(|a, b| {
        let (a, b) = if a.start < b.start { (a, b) } else { (b, a) };
        let path = &paths.list[a.path];
        let closes = a.path == b.path
            && (a.start, b.start + 1) == (path.first as usize, path.last as usize)
            && a.segment.from == b.segment.to;
        match contact(a.segment, b.segment) {
            Some(Contact::Touch(_)) if a.path == b.path && a.start + 1 == b.start || closes => {
                ControlFlow::Continue(())
            }
            Some(contact) => visit([a, b], contact),
            None => ControlFlow::Continue(()),
        }
    })
}

/// Whether no point repeats, no ring meets itself, and lines meet only at ends of theirs that are open.
pub(crate) fn is_simple(part: &Part) -> bool {
    let are_simple = |lines: Vec<&[Vertex]>| {
        let mut paths = Paths::default();
        for line in lines
            .into_iter()
            .map(distinct)
            .filter(|line| line.len() > 1)
        {
            paths.append(Role::Line, line.into_iter());
        }
        let is_open_end = |edge: Edge, point: Coord| {
            let path = &paths.list[edge.path];
            let (first, last) = (path.first as usize, path.last as usize);
            paths.coords[first] != paths.coords[last]
                && (edge.start == first && point == edge.segment.from
                    || edge.start + 1 == last && point == edge.segment.to)
        };
        paths.list.is_empty()
            || contacts(&paths, |edges, contact| match contact {
                Contact::Touch(point) if edges.iter().all(|edge| is_open_end(*edge, point)) => {
                    ControlFlow::Continue(())
                }
                _ => ControlFlow::Break(()),
            })
            .is_continue()
    };
    match part {
        Part::Many(Kind::MultiPoint, _) => part
            .vertices()
            .map(|point| point.xy)
            .sorted_by(by_position)
            .tuple_windows()
            .all(|(a, b)| a != b),
        Part::Many(Kind::MultiLine, _) => are_simple(part.runs()),
        Part::Many(_, members) => members.iter().all(is_simple),
        _ => part.runs().into_iter().all(|run| are_simple(vec![run])),
    }
}

/// The closed rings of a polygon or a multipolygon.
struct Rings {
    paths: Paths,
    /// For each ring, the position of its shell.
    shells: Vec<usize>,
}

impl Rings {
    fn new(part: &Part) -> Self {
        let (mut paths, mut shells) = (Paths::default(), Vec::new());
        for rings in part.polygons() {
            let shell = shells.len();
            for ring in rings.iter().filter(|ring| !ring.is_empty()) {
                paths.append(Role::Line, distinct(ring).into_iter());
                shells.push(shell);
            }
        }
        Self { paths, shells }
    }

    fn ring(&self, at: usize) -> &[Coord] {
        self.paths.vertices(&self.paths.list[at])
    }

    /// The vertices before and after a point of an edge. `None` at its end, which the next edge starts with.
    fn around(
        &self,
        Edge {
            segment,
            path,
            start,
        }: Edge,
        point: Coord,
    ) -> Option<[Coord; 2]> {
        let ring = &self.paths.list[path];
        let previous = if start == ring.first as usize {
            ring.last as usize
        } else {
            start
        } - 1;
        (point != segment.to).then(|| {
            [
                if point == segment.from {
                    self.paths.coords[previous]
                } else {
                    segment.from
                },
                segment.to,
            ]
        })
    }

    /// For each polygon whose rings touch, by its shell, a place where they do.
    fn touches(&self, allows_inverted: bool) -> ControlFlow<Fault, HashMap<usize, Coord>> {
        let (mut touches, mut fault) = (HashMap::new(), None);
        let crossing = contacts(&self.paths, |[a, b], contact| {
            let place = match contact {
                Contact::Through(place) => return ControlFlow::Break(place),
                Contact::Touch(place) => place,
            };
            if a.path == b.path && !allows_inverted {
                fault.get_or_insert(Fault {
                    reason: "Ring Self-intersection",
                    place,
                });
            } else if let (Some([before, after]), Some(others)) =
                (self.around(a, place), self.around(b, place))
            {
                let is_between = |other| {
                    by_angle(place, before, other).is_lt() != by_angle(place, after, other).is_lt()
                };
                if is_between(others[0]) != is_between(others[1]) {
                    return ControlFlow::Break(place);
                } else if self.shells[a.path] == self.shells[b.path] {
                    touches.insert(self.shells[a.path], place);
                }
            }
            ControlFlow::Continue(())
        });
        crossing.map_break(|place| Fault {
            reason: "Self-intersection",
            place,
        })?;
        fault.map_or(ControlFlow::Continue(touches), ControlFlow::Break)
    }

    /// The rings that hold this one. No two of them cross.
    fn holders(&self, at: usize) -> Vec<usize> {
        checkpoint();
        let (ring, mut holders) = (self.ring(at), Vec::new());
        let bbox = Bbox::around(ring.iter().copied());
        let _ = self
            .paths
            .paths_near::<()>(&Bbox::around([ring[0]]), |root, other| {
                let middles = ring.array_windows().map(|&[from, to]| (from + to) / 2.0);
                let mut locations = ring
                    .iter()
                    .copied()
                    .chain(middles)
                    .map(|point| self.paths.locate_in_ring(root, point, Fill::Odd));
                if other != at
                    && root.bbox.contains(&bbox)
                    && locations.find(|location| *location != Location::Boundary)
                        == Some(Location::Interior)
                {
                    holders.push(other);
                }
                ControlFlow::Continue(())
            });
        holders
    }

    /// A hole must lie in its shell and in no other hole of it, and a shell in no other polygon.
    fn misplaced(&self) -> Option<Fault> {
        let faults = (0..self.shells.len())
            .filter(|_| self.shells.len() > 1)
            .filter_map(|at| {
                let (shell, holders) = (self.shells[at], self.holders(at));
                let foreign = holders
                    .iter()
                    .map(|other| self.shells[*other])
                    .filter(|other| *other != shell)
                    .counts();
                let fault = match holders
                    .iter()
                    .filter(|other| self.shells[**other] == shell)
                    .count()
                {
                    _ if at != shell && !holders.contains(&shell) => (0, "Hole lies outside shell"),
                    2.. => (1, "Holes are nested"),
                    _ if at == shell && foreign.values().any(|rings| *rings == 1) => {
                        (2, "Nested shells")
                    }
                    _ => return None,
                };
                Some((fault, at))
            });
        faults.min().map(|((_, reason), at)| Fault {
            reason,
            place: self.ring(at)[0],
        })
    }

    fn traced(&self, shell: usize) -> Result<Vec<Part>> {
        let mut linework = Linework::default();
        for at in (shell..self.shells.len()).take_while(|at| self.shells[*at] == shell) {
            let ring = self.ring(at);
            linework.add(
                ring,
                Label::ring(
                    0,
                    if counterclockwise(ring) == (at == shell) {
                        1
                    } else {
                        -1
                    },
                ),
            );
        }
        Ok(Arrangement::new(linework)?.polygons(|[winding, _]| winding != 0))
    }
}
