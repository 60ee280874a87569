//! Concave hulls, which are what is left of a triangulation once its long outer edges are eaten away.

use std::collections::BinaryHeap;

use itertools::Itertools;
use spade::handles::DirectedEdgeHandle;
use spade::{CdtEdge, Triangulation};

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use super::triangulate::{Mesh, Triangle, constrained, delaunay, within};
use super::{convex_hull, union_all};
use crate::Result;
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::interrupt::checkpoint;

type Edge<'a> = DirectedEdgeHandle<'a, Vertex, (), CdtEdge<()>, ()>;

fn length(edge: Edge) -> f64 {
    edge.from().data().distance(*edge.to().data())
}

/// The length that lies a share of the way from the shortest to the longest.
fn threshold(lengths: impl Iterator<Item = f64>, share: f64) -> f64 {
    match lengths.minmax().into_option() {
        Some((least, most)) if share > 0.0 && share < 1.0 => least + share * (most - least),
        _ if share > 0.0 => f64::INFINITY,
        _ => 0.0,
    }
}

/// The triangles of a mesh that are still in the hull.
struct Hull<'a> {
    mesh: &'a Mesh,
    is_kept: Vec<bool>,
}

impl<'a> Hull<'a> {
    fn new(mesh: &'a Mesh) -> Self {
        Self {
            mesh,
            is_kept: mesh.all_faces().map(|face| !face.is_outer()).collect(),
        }
    }

    fn beyond(&self, edge: Edge<'a>) -> Option<Triangle<'a>> {
        edge.rev()
            .face()
            .as_inner()
            .filter(|other| self.is_kept[other.index()])
    }

    fn open_edges(&self, triangle: Triangle<'a>) -> impl Iterator<Item = Edge<'a>> {
        triangle
            .adjacent_edges()
            .into_iter()
            .filter(|edge| self.beyond(*edge).is_none())
    }

    fn is_enclosed(&self, start_of: Edge) -> bool {
        start_of
            .from()
            .out_edges()
            .all(|edge| self.is_kept[edge.face().index()])
    }

    /// Removes triangles from the longest open edge inward, as long as `may_go` lets it.
    fn erode(
        &mut self,
        start: impl Iterator<Item = Triangle<'a>>,
        may_go: impl Fn(&Self, Triangle<'a>, Edge<'a>) -> bool,
    ) {
        let entries = |hull: &Self, triangle: Triangle<'a>| {
            let entry = |edge| {
                (
                    length(edge).to_bits(),
                    triangle.area().to_bits(),
                    Edge::fix(&edge),
                )
            };
            hull.open_edges(triangle).map(entry).collect_vec()
        };
        let mut queue: BinaryHeap<_> = start.flat_map(|triangle| entries(self, triangle)).collect();
        while let Some((.., edge)) = queue.pop() {
            checkpoint();
            let edge = self.mesh.directed_edge(edge);
            if let Some(triangle) = edge
                .face()
                .as_inner()
                .filter(|own| self.is_kept[own.index()] && may_go(self, *own, edge))
            {
                queue.extend(
                    self.remove(triangle)
                        .into_iter()
                        .flat_map(|next| entries(self, next)),
                );
            }
        }
    }

    /// Gives its neighbours.
    fn remove(&mut self, triangle: Triangle<'a>) -> Vec<Triangle<'a>> {
        self.is_kept[triangle.index()] = false;
        triangle
            .adjacent_edges()
            .into_iter()
            .filter_map(|edge| self.beyond(edge))
            .collect()
    }

    fn polygons(&self) -> Result<Vec<Part>> {
        let mut linework = Linework::default();
        let kept = self
            .mesh
            .inner_faces()
            .filter(|triangle| self.is_kept[triangle.index()]);
        for edge in kept.flat_map(|triangle| self.open_edges(triangle)) {
            linework.add(&edge.vertices().map(|end| end.data().xy), Label::ring(0, 1));
        }
        Ok(Arrangement::new(linework)?.polygons(|[winding, _]| winding != 0))
    }
}

/// One polygon around all vertices. With a `share` of 1 it is convex, and with 0 as tight as it can be.
pub(crate) fn of_points(root: &Part, share: f64, has_holes: bool) -> Result<Part> {
    let mesh = delaunay(root, 0.0)?;
    if mesh.num_inner_faces() == 0 {
        return Ok(convex_hull(root).unwrap_or(Part::empty(Kind::Polygon)));
    }
    let longest = threshold(mesh.directed_edges().map(length), share);
    // A triangle whose far corner is on the outline already would leave a vertex out, or part the hull.
    let may_go = |hull: &Hull, _: Triangle, edge: Edge| {
        length(edge) >= longest && hull.is_enclosed(edge.prev())
    };
    let mut hull = Hull::new(&mesh);
    hull.erode(mesh.inner_faces(), may_go);
    let widest = |triangle: &Triangle| {
        triangle
            .adjacent_edges()
            .map(length)
            .into_iter()
            .fold(0.0, f64::max)
    };
    let seeds = mesh
        .inner_faces()
        .filter(|triangle| has_holes && widest(triangle) >= longest);
    for seed in seeds.sorted_by(|a, b| {
        widest(b)
            .total_cmp(&widest(a))
            .then(b.area().total_cmp(&a.area()))
    }) {
        if seed
            .adjacent_edges()
            .into_iter()
            .all(|edge| hull.is_enclosed(edge))
        {
            let around = hull.remove(seed);
            hull.erode(around.into_iter(), may_go);
        }
    }
    Ok(Part::simplest(hull.polygons()?, Kind::Polygon))
}

/// The polygons, and the triangles between them whose outer edges are short enough.
pub(crate) fn of_polygons(root: &Part, share: f64, has_holes: bool) -> Result<Part> {
    let shells = Part::collect(
        root.polygons()
            .map(|rings| Part::Polygon(rings[..1].to_vec()))
            .collect(),
    );
    let mesh = constrained(&shells)?;
    let mut hull = Hull::new(&mesh);
    let mut is_gap = hull.is_kept.clone();
    within(&mesh, &shells)?
        .iter()
        .for_each(|triangle| is_gap[triangle.index()] = false);
    let gaps = || {
        mesh.inner_faces()
            .filter(|triangle| is_gap[triangle.index()])
    };
    let is_free = |edge: &Edge| !edge.is_constraint_edge();
    let longest = threshold(
        gaps()
            .flat_map(|triangle| triangle.adjacent_edges())
            .filter(is_free)
            .map(length),
        share,
    );
    let may_go = |_: &Hull, triangle: Triangle, edge: Edge| {
        is_gap[triangle.index()] && length(edge) > longest
    };
    hull.erode(gaps(), may_go);
    for seed in gaps().filter(|_| has_holes) {
        if hull.is_kept[seed.index()]
            && hull.open_edges(seed).next().is_none()
            && seed.adjacent_edges().iter().all(is_free)
            && seed
                .adjacent_edges()
                .into_iter()
                .any(|edge| length(edge) > longest)
        {
            let around = hull.remove(seed);
            hull.erode(around.into_iter(), may_go);
        }
    }
    hull.is_kept
        .iter_mut()
        .zip(&is_gap)
        .for_each(|(is_kept, is_gap)| *is_kept &= is_gap);
    let parts = hull.polygons()?;
    if parts.is_empty() && !root.is_empty() {
        return Ok(root.clone());
    }
    Ok(Part::simplest(
        union_all(parts.iter().chain([root]).map(Part::to_shape), None)?,
        Kind::Polygon,
    ))
}
