//! Ways through a shape's tree, for the functions that change or measure each of its parts.

use geo::Coord;

use super::segment::{Segment, length};
use super::shape::Paths;
use super::tree::{Geometry, Kind, Part, Vertex};
use super::{Bbox, Dimension, Shape, Space, Srid};
use crate::Result;
use crate::geometry::ewkb::walk::Role;
use crate::types::must_fit;

impl Vertex {
    /// In the plane.
    pub(crate) fn distance(self, other: Self) -> f64 {
        length(other.xy - self.xy)
    }

    /// The vertex that far along the way to `other`, with its share of Z and M.
    pub(crate) fn toward(self, other: Self, share: f64) -> Self {
        Self {
            xy: self.xy + (other.xy - self.xy) * share,
            z: self.z + (other.z - self.z) * share,
            m: self.m + (other.m - self.m) * share,
        }
    }
}

pub(crate) fn coords(path: &[Vertex]) -> Vec<Coord> {
    path.iter().map(|vertex| vertex.xy).collect()
}

pub(crate) fn segments(path: &[Vertex]) -> impl Iterator<Item = Segment> + Clone {
    path.array_windows().map(|[from, to]| Segment {
        from: from.xy,
        to: to.xy,
    })
}

pub(crate) fn path_length(path: &[Vertex]) -> f64 {
    path.array_windows()
        .map(|[from, to]| from.distance(*to))
        .fold(0.0, |sum, next| sum + next)
}

/// Fails unless a shape of so many vertices is of an allowed size. A count that is not a number is not.
pub(crate) fn must_hold(vertices: f64) -> Result<()> {
    must_fit(vertices.min(f64::MAX) as usize, 2 * size_of::<f64>())
}

impl Part {
    pub(crate) fn point(vertex: impl Into<Vertex>) -> Self {
        Self::Point(Some(vertex.into()))
    }

    pub(crate) fn multipoint(vertices: impl IntoIterator<Item: Into<Vertex>>) -> Self {
        Self::Many(
            Kind::MultiPoint,
            vertices.into_iter().map(Self::point).collect(),
        )
    }

    /// A polygon with no holes.
    pub(crate) fn polygon(ring: impl IntoIterator<Item: Into<Vertex>>) -> Self {
        Self::Polygon(vec![ring.into_iter().map(Into::into).collect()])
    }

    pub(crate) fn vertices(&self) -> impl Iterator<Item = Vertex> + Clone {
        self.runs().into_iter().flatten().copied()
    }

    /// Its lines, and none of its rings.
    pub(crate) fn lines(&self) -> impl Iterator<Item = &[Vertex]> {
        self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Line(line) => Some(&line[..]),
            _ => None,
        })
    }

    /// The rings of each of its polygons.
    pub(crate) fn polygons(&self) -> impl Iterator<Item = &[Vec<Vertex>]> {
        self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Polygon(rings) => Some(&rings[..]),
            _ => None,
        })
    }

    /// The vertices that its box goes by, which are all but those of holes.
    pub(crate) fn outer_vertices(&self) -> impl Iterator<Item = Vertex> {
        self.leaves()
            .into_iter()
            .flat_map(|leaf| leaf.runs()[0])
            .copied()
    }

    pub(crate) fn bbox(&self) -> Bbox {
        Bbox::around(self.outer_vertices().map(|vertex| vertex.xy))
    }

    /// Its points, lines and polygons, the empty ones too.
    pub(crate) fn leaves_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::Many(_, members) => members.iter_mut().flat_map(Self::leaves_mut).collect(),
            leaf => vec![leaf],
        }
    }

    /// Its lines and rings.
    pub(crate) fn paths_mut(&mut self) -> Vec<&mut Vec<Vertex>> {
        match self {
            Self::Point(_) => Vec::new(),
            Self::Line(line) => vec![line],
            Self::Polygon(rings) => rings.iter_mut().collect(),
            Self::Many(_, members) => members.iter_mut().flat_map(Self::paths_mut).collect(),
        }
    }

    /// Drops its empty members, however deep they lie.
    pub(crate) fn prune(&mut self) {
        if let Self::Many(_, members) = self {
            members.iter_mut().for_each(Self::prune);
            members.retain(|member| !member.is_empty());
        }
    }

    /// As GEOS rebuilds a shape: without empty members, and with a sole member in place of a multi-part shape.
    pub(crate) fn tidy(&mut self) {
        self.prune();
        match self {
            Self::Many(Kind::Collection, members) => members.iter_mut().for_each(Self::tidy),
            Self::Many(kind, members) => *self = Self::simplest(std::mem::take(members), *kind),
            _ => {}
        }
    }

    /// Empties its lines of under two vertices, and drops its rings of under four, with a shell's holes.
    pub(crate) fn drop_collapsed(&mut self) {
        for leaf in self.leaves_mut() {
            match leaf {
                Self::Line(line) if line.len() < 2 => line.clear(),
                Self::Polygon(rings) if rings.first().is_some_and(|shell| shell.len() < 4) => {
                    rings.clear()
                }
                Self::Polygon(rings) => rings.retain(|ring| ring.len() >= 4),
                _ => {}
            }
        }
        self.prune();
    }

    /// Copies of its points, lines or polygons that are not empty.
    pub(crate) fn of_dimension(&self, dimension: Dimension) -> Vec<Self> {
        let leaves = self.leaves().into_iter();
        leaves
            .filter(|leaf| leaf.dimension() == dimension)
            .cloned()
            .collect()
    }

    /// The form in which it can be tested and measured in the plane.
    pub(crate) fn to_shape(&self) -> Result<Shape> {
        Shape::read(
            &Geometry::flat(self.clone(), Srid::UNKNOWN).to_ewkb(),
            Space::Plane,
        )
    }

    /// Its points, lines and rings as they are, for their index. `None` if it is empty.
    pub(crate) fn edges(&self) -> Option<Paths> {
        let mut paths = Paths::default();
        for run in self.runs() {
            paths.append(Role::Line, run.iter().map(|vertex| vertex.xy));
        }
        (!paths.list.is_empty()).then_some(paths)
    }
}

impl Geometry {
    /// Another shape with the same axes and SRID.
    pub(crate) fn with(&self, root: Part) -> Self {
        Self {
            root,
            axes: self.axes,
            srid: self.srid,
        }
    }

    pub(crate) fn edited(mut self, edit: impl FnOnce(&mut Part)) -> Self {
        edit(&mut self.root);
        self
    }

    pub(crate) fn moved(self, change: impl FnMut(&mut Vertex)) -> Self {
        self.edited(|root| root.vertices_mut().for_each(change))
    }

    /// Without M, which PostGIS loses wherever it has GEOS compute a result.
    pub(crate) fn unmeasured(mut self) -> Self {
        self.axes.m = false;
        self
    }
}
