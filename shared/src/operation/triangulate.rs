//! Delaunay triangulations, which `spade` computes, and the Voronoi diagrams that are their duals.

use geo::Coord;
use itertools::Itertools;
use rstar::RTree;
use spade::handles::{FaceHandle, InnerTag};
use spade::{
    CdtEdge, ConstrainedDelaunayTriangulation, HasPosition, HierarchyHintGenerator, Point2,
    Triangulation,
};

use super::clip;
use crate::geometry::Bbox;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::segment::{Segment, by_position, length};
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::checkpoint;
use crate::{Error, Result};

pub(super) type Mesh =
    ConstrainedDelaunayTriangulation<Vertex, (), (), (), HierarchyHintGenerator<f64>>;
pub(super) type Triangle<'a> = FaceHandle<'a, InnerTag, Vertex, (), CdtEdge<()>, ()>;

impl HasPosition for Vertex {
    type Scalar = f64;

    fn position(&self) -> Point2<f64> {
        // `spade` asks for this at every step, and so can be stopped here.
        checkpoint();
        spade::mitigate_underflow(Point2::new(self.xy.x, self.xy.y))
    }
}

fn too_large(_: spade::InsertionError) -> Error {
    Error::invalid("a coordinate is too large to compute with")
}

/// Of vertices within `tolerance` of each other, only the westernmost is kept.
fn sites(root: &Part, tolerance: f64) -> Vec<Vertex> {
    let mut sites = root
        .vertices()
        .sorted_by(|a, b| by_position(&a.xy, &b.xy))
        .dedup_by(|a, b| a.xy == b.xy)
        .collect_vec();
    if tolerance > 0.0 {
        let mut kept = RTree::<[f64; 2]>::new();
        sites.retain(|site| {
            checkpoint();
            let is_alone = kept
                .nearest_neighbor(site.xy.into())
                .is_none_or(|near| length(site.xy - (*near).into()) >= tolerance);
            is_alone.then(|| kept.insert(site.xy.into())).is_some()
        });
    }
    sites
}

pub(super) fn delaunay(root: &Part, tolerance: f64) -> Result<Mesh> {
    Mesh::bulk_load(sites(root, tolerance)).map_err(too_large)
}

/// A triangulation of the vertices of some polygons that has all their edges.
pub(super) fn constrained(root: &Part) -> Result<Mesh> {
    let (mut edges, mut start) = (Vec::new(), 0);
    for ring in root.runs() {
        edges.extend(
            (start..)
                .zip(ring.array_windows())
                .filter(|(_, [from, to])| from.xy != to.xy)
                .map(|(at, _)| [at, at + 1]),
        );
        start += ring.len();
    }
    let mut is_valid = true;
    let mesh = Mesh::try_bulk_load_cdt(root.vertices().collect(), edges, |_| is_valid = false)
        .map_err(too_large)?;
    is_valid
        .then_some(mesh)
        .ok_or_else(|| Error::invalid("the polygon's edges cross: repair it with ST_MakeValid"))
}

/// The triangles of a mesh that lie in the polygons of `root`.
pub(super) fn within<'a>(mesh: &'a Mesh, root: &Part) -> Result<Vec<Triangle<'a>>> {
    let shape = root.to_shape()?;
    let Some(area) = shape.paths() else {
        return Ok(Vec::new());
    };
    let is_inside = |triangle: &Triangle| {
        area.locate(
            (triangle.center().x, triangle.center().y).into(),
            Fill::NonZero,
        ) != Location::Exterior
    };
    Ok(mesh.inner_faces().filter(is_inside).collect())
}

fn polygon(triangle: Triangle) -> Part {
    checkpoint();
    let [a, b, c] = triangle.vertices().map(|vertex| *vertex.data());
    Part::polygon([a, b, c, a])
}

pub(crate) fn triangles(root: &Part, tolerance: f64) -> Result<Vec<Part>> {
    Ok(delaunay(root, tolerance)?
        .inner_faces()
        .map(polygon)
        .collect())
}

pub(crate) fn triangle_edges(root: &Part, tolerance: f64) -> Result<Vec<Part>> {
    let mesh = delaunay(root, tolerance)?;
    let edges = mesh
        .undirected_edges()
        .map(|edge| edge.vertices().map(|end| *end.data()));
    Ok(edges
        .map(|ends| {
            checkpoint();
            Part::Line(
                ends.into_iter()
                    .sorted_by(|a, b| by_position(&a.xy, &b.xy))
                    .collect(),
            )
        })
        .collect())
}

/// Triangles that cover each polygon, and have only its vertices.
pub(crate) fn polygon_triangles(root: &Part) -> Result<Vec<Part>> {
    let mut triangles = Vec::new();
    for leaf in root
        .leaves()
        .into_iter()
        .filter(|leaf| matches!(leaf, Part::Polygon(_)))
    {
        triangles.extend(within(&constrained(leaf)?, leaf)?.into_iter().map(polygon));
    }
    Ok(triangles)
}

/// The ground that is nearest to each vertex of a shape, within a frame.
pub(crate) struct Voronoi {
    mesh: Mesh,
    frame: Bbox,
}

impl Voronoi {
    /// The frame is the vertices' box, grown by its longer side, and then so that it holds `extent`.
    /// `None` if they are all the same.
    pub(crate) fn new(root: &Part, tolerance: f64, extent: Bbox) -> Result<Option<Self>> {
        let (mut sites, bbox) = (
            sites(root, tolerance),
            Bbox::around(root.vertices().map(|vertex| vertex.xy)),
        );
        let side = bbox.width().max(bbox.height());
        if side == 0.0 {
            return Ok(None);
        }
        let frame = Bbox::new(
            bbox.min_x - side,
            bbox.min_y - side,
            bbox.max_x + side,
            bbox.max_y + side,
        )
        .union(&extent);
        // Four sites so far off that their cells miss the frame give all other cells an end.
        let far = 2.0 * (frame.width() + frame.height());
        sites.extend(
            frame.grow(far, far).ring()[1..]
                .iter()
                .copied()
                .map(Vertex::from),
        );
        Ok(Some(Self {
            mesh: Mesh::bulk_load(sites).map_err(too_large)?,
            frame,
        }))
    }

    pub(crate) fn cells(&self) -> Result<Vec<Part>> {
        let sites = self
            .mesh
            .vertices()
            .filter(|site| self.frame.holds(site.data().xy));
        let mut cells = Vec::new();
        for site in sites.sorted_by(|a, b| by_position(&a.data().xy, &b.data().xy)) {
            let corners = site
                .out_edges()
                .rev()
                .filter_map(|edge| edge.face().as_inner())
                .map(circumcenter)
                .collect_vec();
            cells.extend(clip::to_box(
                &Part::polygon(corners.iter().chain(corners.first()).copied().dedup()),
                &self.frame,
            )?);
        }
        Ok(cells)
    }

    pub(crate) fn edges(&self) -> Vec<Part> {
        let edges = self.mesh.undirected_edges().filter_map(|edge| {
            let [from, to] = [edge.as_directed(), edge.as_directed().rev()]
                .map(|half| half.face().as_inner().map(circumcenter));
            clip::within(
                Segment {
                    from: from?,
                    to: to?,
                },
                &self.frame,
            )
            .filter(|edge| edge.from != edge.to)
        });
        edges
            .map(|edge| Part::line(&[edge.from, edge.to]))
            .collect()
    }
}

fn circumcenter(triangle: Triangle) -> Coord {
    let Point2 { x, y } = triangle.circumcenter();
    Coord { x, y }
}
