//! The matrix of two planar shapes, in time that grows with their contact and not their size.
//!
//! Along a path, the location in the other shape can change only where the two touch or cross. So
//! it is enough to locate one vertex of each path, and to look around each point of contact.

use std::ops::ControlFlow;

use super::contact::Contacts;
use super::evidence::Evidence;
use super::matrix::{Extent, Matrix};
use crate::geometry::Dimension::{self, Area, Line, Point};
use crate::geometry::locate::Fill;
use crate::geometry::locate::Location::{self, Boundary, Exterior, Interior};
use crate::geometry::shape::{Content, Paths};
use crate::geometry::{Shape, Space};
use crate::operation::locate_pieces;
use crate::{Error, Result};

/// The DE-9IM matrix, as `ST_Relate` gives it.
///
/// A collection counts as the union of its parts. Geography is an error.
pub fn relate(a: &Shape, b: &Shape) -> Result<Matrix> {
    a.must_match(b)?;
    if a.space() == Space::Sphere {
        return Err(on_sphere());
    }
    let (Some(first), Some(second)) = (a.paths(), b.paths()) else {
        return Ok(with_empty(a, b));
    };
    if first.mixed || second.mixed {
        let mut cells = [None, None, None, None, None, None, None, None, Some(Area)];
        let rank = |location| {
            [Interior, Boundary]
                .iter()
                .position(|known| *known == location)
                .unwrap_or(2)
        };
        locate_pieces([&first, &second], |[ours, theirs], dimension| {
            let cell = &mut cells[3 * rank(ours) + rank(theirs)];
            *cell = Some(dimension).max(*cell);
        })?;
        return Ok(Matrix(cells));
    }
    let mut evidence = Evidence::new(first.dimension, second.dimension);
    let mut pair = Pair {
        shapes: [&first, &second],
        evidence: &mut evidence,
    };
    // Shapes whose boxes are apart are disjoint, even if a hole strays out of its shell's box.
    let _ = match first.bbox.intersects(&second.bbox) {
        true => pair.search(),
        false => pair.without_contact(0, Exterior),
    };
    Ok(evidence.matrix())
}

pub(super) fn on_sphere() -> Error {
    Error::unsupported(
        "this relation is not implemented for geography, which has ST_Intersects, ST_Covers, \
         ST_CoveredBy and ST_DWithin: cast to geometry for an answer in the plane",
    )
}

/// The matrix of two shapes of which at least one is empty.
pub(super) fn with_empty(a: &Shape, b: &Shape) -> Matrix {
    let extents = |shape: &Shape| -> [Extent; 2] {
        let boundary = match &shape.content {
            Content::Paths(paths) if paths.dimension == Area => Some(Line),
            Content::Paths(paths) if !paths.ends().is_empty() => Some(Point),
            _ => None,
        };
        [shape.dimension(), boundary]
    };
    let ([ie, be], [ei, eb]) = (extents(a), extents(b));
    Matrix([None, None, ie, None, None, be, ei, eb, Some(Area)])
}

/// Two shapes under examination. A `side` is 0 for the first and 1 for the second.
pub(super) struct Pair<'a> {
    pub shapes: [&'a Paths; 2],
    pub evidence: &'a mut Evidence,
}

impl Pair<'_> {
    /// Gathers evidence until the relation is decided, trying first what a box can show.
    pub(super) fn decide(&mut self) {
        let small = usize::from(self.shapes[1].coords.len() < self.shapes[0].coords.len());
        let (inner, outer) = (self.shapes[small], self.shapes[1 - small]);
        let location = match inner.bbox.intersects(&outer.bbox) {
            true if inner.strays || outer.strays => None,
            true => outer.locate_box(&inner.bbox),
            false => Some(Exterior),
        };
        let flow = match location {
            Some(location) => self.without_contact(small, location),
            None => self.search(),
        };
        self.evidence.complete = flow.is_continue();
    }

    /// One side lies wholly at `location` in the other, none of whose edges it comes near.
    fn without_contact(&mut self, side: usize, location: Location) -> ControlFlow<()> {
        for (side, location) in [(side, location), (1 - side, Exterior)] {
            self.found_edge(side, location)?;
            if self.shapes[side].dimension == Line && !self.shapes[side].ends().is_empty() {
                self.found(side, Boundary, location, Point)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn search(&mut self) -> ControlFlow<()> {
        let mut contacts = Contacts::default();
        for side in [0, 1] {
            // This stands for all the paths that the later steps pass over as being too far off.
            if !self.shapes[1 - side].bbox.contains(&self.shapes[side].bbox) {
                self.found_edge(side, Exterior)?;
            }
        }
        for side in [0, 1] {
            self.locate_paths(side, &mut contacts)?;
        }
        for side in [0, 1]
            .into_iter()
            .filter(|&side| self.shapes[side].dimension == Line)
        {
            for &end in self.shapes[side].ends() {
                let [ours, theirs] = [Boundary, self.shapes[1 - side].locate(end, Fill::Odd)];
                self.evidence.found(ordered(side, ours, theirs), Point)?;
            }
        }
        if self.shapes.iter().all(|shape| shape.dimension != Point) {
            contacts.search(self)?;
        }
        ControlFlow::Continue(())
    }

    /// Locates the first vertex of each path, and the last of each line.
    fn locate_paths(&mut self, side: usize, contacts: &mut Contacts) -> ControlFlow<()> {
        let (ours, theirs) = (self.shapes[side], self.shapes[1 - side]);
        if theirs.dimension == Point && ours.dimension != Point {
            return ControlFlow::Continue(());
        }
        ours.paths_near(&theirs.bbox, |root, _| {
            let ends = [root.first, root.last].map(|at| ours.coords[at as usize]);
            for &vertex in &ends[..if ends[0] == ends[1] { 1 } else { 2 }] {
                let location = theirs.locate(vertex, Fill::of(ours.dimension));
                let on_edge =
                    location == Boundary || (location, theirs.dimension) == (Interior, Line);
                match on_edge && ours.dimension != Point {
                    true => contacts.look_around(self, vertex)?,
                    false => self.found_edge(side, location)?,
                }
            }
            ControlFlow::Continue(())
        })
    }

    /// Records that a point or a stretch of edge lies at `location` in the other shape. For an
    /// area, so does the ground on both sides of it.
    pub(super) fn found_edge(&mut self, side: usize, location: Location) -> ControlFlow<()> {
        match self.shapes[side].dimension {
            Area => {
                self.found(side, Interior, location, Area)?;
                self.found(side, Boundary, location, Line)?;
                self.found(side, Exterior, location, Area)
            }
            dimension => self.found(side, Interior, location, dimension),
        }
    }

    fn found(
        &mut self,
        side: usize,
        ours: Location,
        theirs: Location,
        shared: Dimension,
    ) -> ControlFlow<()> {
        self.evidence.found(ordered(side, ours, theirs), shared)
    }
}

fn ordered(side: usize, ours: Location, theirs: Location) -> [Location; 2] {
    if side == 0 {
        [ours, theirs]
    } else {
        [theirs, ours]
    }
}
