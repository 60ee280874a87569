//! Intersection, union and the differences of shapes of any type.

use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework, Winding};
use super::precision::UnitGrid;
use super::rings::Region;
use crate::Result;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::index::Node;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::segment::by_position;
use crate::geometry::shape::{Path, Paths};
use crate::geometry::tree::{Kind, Part};
use crate::geometry::{Bbox, Dimension, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overlay {
    Intersection,
    Union,
    Difference,
    SymDifference,
}

impl Overlay {
    /// Whether a place is in the result, given whether it is in each operand.
    fn keeps(self, [a, b]: [bool; 2]) -> bool {
        match self {
            Self::Intersection => a && b,
            Self::Union => a || b,
            Self::Difference => a && !b,
            Self::SymDifference => a != b,
        }
    }

    /// The result in its simplest type. An empty one has the dimension that it might have had.
    pub(crate) fn of(self, a: &Shape, b: &Shape) -> Result<Part> {
        self.on_grid(a, b, None)
    }

    /// As [`Self::of`], with every vertex on a grid of this size.
    pub(crate) fn on_grid(self, a: &Shape, b: &Shape, grid: Option<f64>) -> Result<Part> {
        let operands = [a, b].map(Shape::paths);
        let (mut linework, mut points) = (Linework::default(), vec![]);
        for (operand, paths) in operands.iter().enumerate() {
            let Some(paths) = paths else { continue };
            let other = operands[1 - operand].as_deref();
            let matters_alone = self.keeps([operand == 0, operand == 1]);
            match other {
                _ if paths.mixed => linework.add_collection(paths, operand)?,
                _ if matters_alone || grid.is_some() => linework.add_paths(paths, operand),
                Some(other) => linework.add_paths_near(paths, operand, &other.index().root.bbox),
                None => {}
            }
            points.extend(lone_points(paths).filter(|&point| {
                let mut within = [true; 2];
                within[1 - operand] =
                    other.is_some_and(|o| o.locate(point, Fill::NonZero) != Location::Exterior);
                self.keeps(within)
            }));
        }
        let dimension = match self {
            Self::Intersection => a.dimension().min(b.dimension()),
            Self::Difference => a.dimension(),
            Self::Union | Self::SymDifference => a.dimension().max(b.dimension()),
        };
        let empty = match dimension {
            None => Kind::Collection,
            Some(Dimension::Point) => Kind::Point,
            Some(Dimension::Line) => Kind::Line,
            Some(Dimension::Area) => Kind::Polygon,
        };
        Ok(Part::simplest(
            self.parts_on_grid(linework, points, grid)?,
            empty,
        ))
    }

    /// The work is done in units of the grid, where its points are exact.
    fn parts_on_grid(
        self,
        linework: Linework,
        points: Vec<Coord>,
        grid: Option<f64>,
    ) -> Result<Vec<Part>> {
        let Some(grid) = grid.map(UnitGrid::new) else {
            return self.parts(linework, points);
        };
        let points = points.into_iter().map(|point| grid.cell(point)).collect();
        let mut parts = self.parts(linework.rounded(grid)?, points)?;
        for vertex in parts.iter_mut().flat_map(Part::vertices_mut) {
            vertex.xy = grid.place(vertex.xy);
        }
        Ok(parts)
    }

    /// The points, lines and polygons of the result, none of which lies in another.
    fn parts(self, linework: Linework, mut points: Vec<Coord>) -> Result<Vec<Part>> {
        let graph = Arrangement::new(linework)?;
        let inside = |winding: Winding| self.keeps(winding.map(|turns| turns != 0));
        let in_area = |strand| graph.sides(strand).into_iter().any(inside);
        let on = |strand| {
            let ([left, right], label) = (graph.sides(strand), graph.label(strand));
            [0, 1].map(|at| label.line[at] || left[at] != 0 || right[at] != 0)
        };
        let lines = (0..graph.strands()).filter(|&s| self.keeps(on(s)) && !in_area(s));
        let mut parts = lines.map(|s| Part::line(graph.vertices(s))).collect_vec();
        parts.extend(graph.polygons(inside));
        if !points.is_empty() {
            let rest = Part::Many(Kind::Collection, parts.clone());
            let rest = rest.to_shape()?;
            if let Some(rest) = rest.paths() {
                points.retain(|&point| rest.locate(point, Fill::NonZero) == Location::Exterior);
            }
        }
        if self == Self::Intersection {
            for (point, strands) in graph.stars() {
                let on = strands.map(on);
                let reached = [0, 1].map(|at| on.clone().any(|on| on[at]));
                if self.keeps(reached) && !on.clone().any(|on| self.keeps(on)) {
                    points.push(point);
                }
            }
        }
        points.sort_unstable_by(by_position);
        let points = points.into_iter().dedup();
        let points = points.map(|point| Part::Point(Some(point.into())));
        Ok(points.chain(parts).collect())
    }
}

/// The points, lines and polygons of the union of any number of shapes.
pub(crate) fn union_all(
    shapes: impl Iterator<Item = Result<Shape>>,
    grid: Option<f64>,
) -> Result<Vec<Part>> {
    let (mut linework, mut points, mut regions) = (Linework::default(), vec![], vec![]);
    for shape in shapes {
        let shape = shape?;
        let Some(paths) = shape.paths() else { continue };
        points.extend(lone_points(&paths));
        linework.add_lines(&paths, 0);
        regions.extend(polygons_of(&paths));
    }
    linework.add_union(regions, 0)?;
    Overlay::Union.parts_on_grid(linework, points, grid)
}

pub(super) fn region_of(paths: &Paths) -> Region {
    polygons_of(paths).concat()
}

/// One region for each polygon, since those of one shape may overlap as much as any.
fn polygons_of(paths: &Paths) -> Vec<Region> {
    let rings = paths
        .list
        .iter()
        .filter(|path| path.dimension() == Dimension::Area)
        .chunk_by(|ring| ring.shell);
    let directed = |path| {
        let mut ring = paths.vertices(path).iter().copied().dedup().collect_vec();
        if !paths.interior_on_left(path) {
            ring.reverse();
        }
        ring
    };
    rings
        .into_iter()
        .map(|(_, rings)| rings.map(directed).collect())
        .collect()
}

pub(super) fn lone_points(paths: &Paths) -> impl Iterator<Item = Coord> {
    let points = paths.list.iter().filter(|path| path.role == Role::Point);
    points.map(|path| paths.vertices(path)[0])
}

fn label(paths: &Paths, path: &Path, operand: usize) -> Label {
    match path.dimension() {
        Dimension::Area if paths.interior_on_left(path) => Label::ring(operand, 1),
        Dimension::Area => Label::ring(operand, -1),
        _ => Label::line(operand),
    }
}

impl Linework {
    pub(super) fn add_paths(&mut self, paths: &Paths, operand: usize) {
        for path in &paths.list {
            self.add(paths.vertices(path), label(paths, path, operand));
        }
    }

    fn add_lines(&mut self, paths: &Paths, operand: usize) {
        for line in paths.list.iter().filter(|path| path.role == Role::Line) {
            self.add(paths.vertices(line), Label::line(operand));
        }
    }

    /// Its polygons are merged first, which drops the edges that they hide of each other.
    pub(super) fn add_collection(&mut self, paths: &Paths, operand: usize) -> Result<()> {
        self.add_lines(paths, operand);
        self.add_union(polygons_of(paths), operand)
    }

    /// Adds paths that are true within `window`, in time that grows with what lies there.
    fn add_paths_near(&mut self, paths: &Paths, operand: usize, window: &Bbox) {
        let mut abridged = vec![];
        let _ = paths.paths_near::<()>(window, |root, path| {
            abridged.clear();
            abridged.push(paths.coords[root.first as usize]);
            abridge(paths, root, window, &mut abridged);
            self.add(&abridged, label(paths, &paths.list[path], operand));
            ControlFlow::Continue(())
        });
    }
}

/// Appends a stretch after its first vertex. One that keeps clear of the window gives way to its
/// chord, which stays in the same box and so changes no winding in the window.
fn abridge(paths: &Paths, node: &Node, window: &Bbox, out: &mut Vec<Coord>) {
    let (first, last) = (node.first as usize, node.last as usize);
    if !node.bbox.intersects(window) {
        out.push(paths.coords[last]);
    } else if node.is_leaf() || window.contains(&node.bbox) {
        out.extend(&paths.coords[first + 1..=last]);
    } else {
        for child in paths.index().children(node) {
            abridge(paths, child, window, out);
        }
    }
}
