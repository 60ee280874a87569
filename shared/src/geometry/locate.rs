//! Where a point lies in a planar shape, exactly.
//!
//! A point is in a polygon if its shell winds around the point and no hole does, and the first
//! polygon that holds the point decides. That is PostGIS's rule, and it has an answer for invalid
//! polygons too. For the vertex of a line or ring PostGIS asks GEOS, which counts only an odd
//! number of windings. The two differ only where a ring winds around a place twice.

use std::ops::ControlFlow;

use geo::Coord;

use super::ewkb::walk::Role;
use super::index::{Node, stop_if};
use super::segment::by_position;
use super::shape::Paths;
use super::{Bbox, Dimension};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Interior,
    Boundary,
    Exterior,
}

/// Which windings of a ring put a point inside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fill {
    NonZero,
    Odd,
}

impl Fill {
    /// The rule for the vertices of a shape of this dimension.
    #[inline]
    pub(crate) fn of(dimension: Dimension) -> Self {
        match dimension {
            Dimension::Point => Self::NonZero,
            _ => Self::Odd,
        }
    }

    /// What both rules say, if they agree.
    pub(super) fn unanimous(locate: impl Fn(Self) -> Location) -> Option<Location> {
        Some(locate(Self::NonZero)).filter(|&location| location == locate(Self::Odd))
    }
}

impl Paths {
    /// For a mixed collection, only whether the answer is `Exterior` has a meaning.
    #[inline]
    pub(crate) fn locate(&self, point: Coord, fill: Fill) -> Location {
        if !self.bbox.holds(point) {
            return Location::Exterior;
        }
        if self.dimension == Dimension::Area {
            let location = self.raster.locate(self, point);
            let location = location.unwrap_or_else(|| self.locate_in_polygons(point, fill));
            if !self.mixed || location != Location::Exterior {
                return location;
            }
        }
        let window = Bbox::point(point.x, point.y);
        match self.edges_near(&window, |edge| stop_if(edge.segment.side(point) == 0)) {
            ControlFlow::Break(()) => self.locate_on_edge(point),
            ControlFlow::Continue(()) => Location::Exterior,
        }
    }

    /// The location of a point that is known to be on an edge.
    pub(crate) fn locate_on_edge(&self, point: Coord) -> Location {
        let is_end = || {
            self.ends()
                .binary_search_by(|end| by_position(end, &point))
                .is_ok()
        };
        match self.dimension {
            Dimension::Area => Location::Boundary,
            Dimension::Line if is_end() => Location::Boundary,
            _ => Location::Interior,
        }
    }

    /// The location that all of a box has, if no edge enters it.
    pub(crate) fn locate_box(&self, bbox: &Bbox) -> Option<Location> {
        let corner = Coord {
            x: bbox.min_x,
            y: bbox.min_y,
        };
        match self.has_edge_in(bbox) {
            true => None,
            false => Fill::unanimous(|fill| self.locate(corner, fill)),
        }
    }

    pub(crate) fn locate_in_polygons(&self, point: Coord, fill: Fill) -> Location {
        let window = Bbox::point(point.x, point.y);
        let mut first = (usize::MAX, Location::Exterior);
        let _ = self.paths_near::<()>(&window, |root, path| {
            if self.list[path].role == Role::Shell && path < first.0 {
                let has_holes = self
                    .list
                    .get(path + 1)
                    .is_some_and(|next| next.role == Role::Hole);
                match self.locate_in_ring(root, point, fill) {
                    Location::Exterior => {}
                    Location::Interior if has_holes => {
                        match self.locate_among_holes(path, point, fill) {
                            Location::Exterior => {}
                            location => first = (path, location),
                        }
                    }
                    location => first = (path, location),
                }
            }
            ControlFlow::Continue(())
        });
        first.1
    }

    fn locate_among_holes(&self, shell: usize, point: Coord, fill: Fill) -> Location {
        let found = self.paths_near(&Bbox::point(point.x, point.y), |root, path| {
            if path == shell || self.list[path].role != Role::Hole {
                return ControlFlow::Continue(());
            }
            let is_ours = self.list[path].shell as usize == shell;
            match is_ours.then(|| self.locate_in_ring(root, point, fill)) {
                Some(Location::Interior) => ControlFlow::Break(Location::Exterior),
                Some(Location::Boundary) => ControlFlow::Break(Location::Boundary),
                _ => ControlFlow::Continue(()),
            }
        });
        found.break_value().unwrap_or(Location::Interior)
    }

    #[inline]
    pub(crate) fn locate_in_ring(&self, root: &Node, point: Coord, fill: Fill) -> Location {
        match self.winding(root, point) {
            None => Location::Boundary,
            Some(0) => Location::Exterior,
            Some(turns) if fill == Fill::Odd && turns % 2 == 0 => Location::Exterior,
            Some(_) => Location::Interior,
        }
    }

    /// The signed count of a stretch's crossings of the ray east from `point`, or `None` if the
    /// point is on it. The ends of a stretch that lies wholly east give its count, however it
    /// twists, so only the nodes that hold the point are opened.
    fn winding(&self, node: &Node, point: Coord) -> Option<i32> {
        let rise = |from: Coord, to: Coord| i32::from(to.y > point.y) - i32::from(from.y > point.y);
        let mut count = 0;
        if node.is_leaf() {
            for edge in self.edges(node) {
                let (segment, bbox) = (edge.segment, edge.segment.bbox());
                let east = if bbox.holds(point) {
                    match segment.side(point) {
                        0 => return None,
                        side => (side > 0) == (segment.to.y > segment.from.y),
                    }
                } else {
                    bbox.min_x > point.x
                };
                count += i32::from(east) * rise(segment.from, segment.to);
            }
        }
        for child in self.index().children(node) {
            count += if child.bbox.holds(point) {
                self.winding(child, point)?
            } else {
                let (from, to) = (
                    self.coords[child.first as usize],
                    self.coords[child.last as usize],
                );
                i32::from(child.bbox.min_x > point.x) * rise(from, to)
            };
        }
        Some(count)
    }
}
