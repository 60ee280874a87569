//! A shape as an owned tree that keeps its structure, Z and M: the form in which shapes are
//! parsed, printed, taken apart and put together.

use geo::Coord;

use super::ewkb::walk::{Event, Header, walk};
use super::{Bbox, Dimension, Srid};
use crate::{Error, Result};

/// The seven simple types, numbered as in WKB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Point = 1,
    Line,
    Polygon,
    MultiPoint,
    MultiLine,
    MultiPolygon,
    Collection,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Point,
        Self::Line,
        Self::Polygon,
        Self::MultiPoint,
        Self::MultiLine,
        Self::MultiPolygon,
        Self::Collection,
    ];

    #[inline]
    pub fn from_code(code: u32) -> Option<Self> {
        Self::ALL.get((code as usize).checked_sub(1)?).copied()
    }

    /// The name in GeoJSON, and in WKT but for its case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Point => "Point",
            Self::Line => "LineString",
            Self::Polygon => "Polygon",
            Self::MultiPoint => "MultiPoint",
            Self::MultiLine => "MultiLineString",
            Self::MultiPolygon => "MultiPolygon",
            Self::Collection => "GeometryCollection",
        }
    }

    /// Whether a shape of this type has members.
    pub(crate) fn is_many(self) -> bool {
        self >= Self::MultiPoint
    }

    /// The multi-part type that holds this one.
    pub(crate) fn multiple(self) -> Self {
        let holds = |kind: &Self| kind.member() == Some(self);
        Self::ALL.into_iter().find(holds).unwrap_or(self)
    }

    /// The one type that the members of a multi-part type have.
    pub fn member(self) -> Option<Self> {
        match self {
            Self::MultiPoint => Some(Self::Point),
            Self::MultiLine => Some(Self::Line),
            Self::MultiPolygon => Some(Self::Polygon),
            _ => None,
        }
    }
}

/// The ordinates that a shape has beside x and y.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Axes {
    pub z: bool,
    pub m: bool,
}

impl Axes {
    pub const XY: Self = Self { z: false, m: false };

    #[inline]
    pub fn count(self) -> usize {
        2 + usize::from(self.z) + usize::from(self.m)
    }
}

/// An ordinate that the shape lacks is zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vertex {
    pub xy: Coord,
    pub z: f64,
    pub m: f64,
}

impl Vertex {
    pub fn from_ordinates(ordinates: impl IntoIterator<Item = f64>, axes: Axes) -> Self {
        let mut ordinates = ordinates.into_iter();
        let mut next = |present: bool| present.then(|| ordinates.next()).flatten().unwrap_or(0.0);
        Self {
            xy: Coord {
                x: next(true),
                y: next(true),
            },
            z: next(axes.z),
            m: next(axes.m),
        }
    }

    /// The least and the greatest corner of a box in four dimensions. `rest` spans Z and M.
    pub(crate) fn corners(flat: Bbox, rest: Bbox) -> [Self; 2] {
        [
            (flat.min_x, flat.min_y, rest.min_x, rest.min_y),
            (flat.max_x, flat.max_y, rest.max_x, rest.max_y),
        ]
        .map(|(x, y, z, m)| Self {
            xy: Coord { x, y },
            z,
            m,
        })
    }

    pub(crate) fn ordinates(self, axes: Axes) -> impl Iterator<Item = f64> {
        let third = if axes.z { self.z } else { self.m };
        [self.xy.x, self.xy.y, third, self.m]
            .into_iter()
            .take(axes.count())
    }
}

impl From<Coord> for Vertex {
    fn from(xy: Coord) -> Self {
        Self { xy, z: 0.0, m: 0.0 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Point(Option<Vertex>),
    Line(Vec<Vertex>),
    /// The shell, then the holes.
    Polygon(Vec<Vec<Vertex>>),
    Many(Kind, Vec<Part>),
}

impl Part {
    pub fn empty(kind: Kind) -> Self {
        match kind {
            Kind::Point => Self::Point(None),
            Kind::Line => Self::Line(vec![]),
            Kind::Polygon => Self::Polygon(vec![]),
            many => Self::Many(many, vec![]),
        }
    }

    /// Gathers parts under the narrowest type that can hold them all.
    pub(crate) fn collect(members: Vec<Self>) -> Self {
        let fits = |kind: &Kind| {
            !members.is_empty()
                && members
                    .iter()
                    .all(|part| Some(part.kind()) == kind.member())
        };
        Self::Many(
            Kind::ALL.into_iter().find(fits).unwrap_or(Kind::Collection),
            members,
        )
    }

    /// The members under this type if they all fit it, and else as a collection.
    pub fn many(kind: Kind, members: Vec<Self>) -> Self {
        let fits = members
            .iter()
            .all(|member| Some(member.kind()) == kind.member());
        Self::Many(if fits { kind } else { Kind::Collection }, members)
    }

    pub(crate) fn line(vertices: &[Coord]) -> Self {
        Self::Line(vertices.iter().copied().map(Vertex::from).collect())
    }

    /// As [`Part::collect`], but one part stands alone, and none make an empty shape of `kind`.
    pub fn simplest(mut parts: Vec<Self>, kind: Kind) -> Self {
        match parts.len() {
            0 | 1 => parts.pop().unwrap_or(Self::empty(kind)),
            _ => Self::collect(parts),
        }
    }

    /// Gathers each run of like members of a collection into one multi-part member.
    pub(crate) fn grouped(self) -> Self {
        let Self::Many(Kind::Collection, members) = self else {
            return self;
        };
        let runs = members.chunk_by(|a, b| a.kind() == b.kind());
        let groups = runs.map(|run| Self::simplest(run.to_vec(), Kind::Collection));
        Self::Many(Kind::Collection, groups.collect())
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Point(_) => Kind::Point,
            Self::Line(_) => Kind::Line,
            Self::Polygon(_) => Kind::Polygon,
            Self::Many(kind, _) => *kind,
        }
    }

    /// The dimension of its type, so an empty polygon is an area.
    pub(crate) fn dimension(&self) -> Dimension {
        match self {
            Self::Point(_) | Self::Many(Kind::MultiPoint, _) => Dimension::Point,
            Self::Line(_) | Self::Many(Kind::MultiLine, _) => Dimension::Line,
            Self::Polygon(_) | Self::Many(Kind::MultiPolygon, _) => Dimension::Area,
            Self::Many(_, parts) => parts
                .iter()
                .map(Self::dimension)
                .max()
                .unwrap_or(Dimension::Point),
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Point(vertex) => vertex.is_none(),
            Self::Line(vertices) => vertices.is_empty(),
            Self::Polygon(rings) => rings.first().is_none_or(Vec::is_empty),
            Self::Many(_, members) => members.iter().all(Self::is_empty),
        }
    }

    /// The points, lines and polygons that are not empty, however deep they lie.
    pub(crate) fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Many(_, members) => members.iter().flat_map(Self::leaves).collect(),
            leaf if leaf.is_empty() => vec![],
            leaf => vec![leaf],
        }
    }

    /// The vertices of each point, line and ring.
    pub fn runs(&self) -> Vec<&[Vertex]> {
        match self {
            Self::Point(vertex) => vec![vertex.as_slice()],
            Self::Line(vertices) => vec![vertices],
            Self::Polygon(rings) => rings.iter().map(Vec::as_slice).collect(),
            Self::Many(_, members) => members.iter().flat_map(Self::runs).collect(),
        }
    }

    pub(crate) fn vertices_mut(&mut self) -> Box<dyn Iterator<Item = &mut Vertex> + '_> {
        match self {
            Self::Point(vertex) => Box::new(vertex.iter_mut()),
            Self::Line(vertices) => Box::new(vertices.iter_mut()),
            Self::Polygon(rings) => Box::new(rings.iter_mut().flatten()),
            Self::Many(_, members) => Box::new(members.iter_mut().flat_map(Self::vertices_mut)),
        }
    }

    fn write(&self, axes: Axes, srid: Srid, out: &mut Vec<u8>) {
        let count = |count: usize, out: &mut Vec<u8>| out.extend((count as u32).to_le_bytes());
        let vertex = |vertex: &Vertex, out: &mut Vec<u8>| {
            vertex
                .ordinates(axes)
                .for_each(|ordinate| out.extend(ordinate.to_le_bytes()));
        };
        let run = |vertices: &[Vertex], out: &mut Vec<u8>| {
            count(vertices.len(), out);
            vertices.iter().for_each(|each| vertex(each, out));
        };
        Header::new(self.kind(), axes, srid).write_extended(out);
        match self {
            Self::Point(Some(point)) => vertex(point, out),
            Self::Point(None) => vertex(&Vertex::from_ordinates([f64::NAN; 4], axes), out),
            Self::Line(vertices) => run(vertices, out),
            Self::Polygon(rings) => {
                count(rings.len(), out);
                rings.iter().for_each(|ring| run(ring, out));
            }
            Self::Many(_, members) => {
                count(members.len(), out);
                members
                    .iter()
                    .for_each(|member| member.write(axes, Srid::UNKNOWN, out));
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Geometry {
    pub root: Part,
    pub axes: Axes,
    pub srid: Srid,
}

impl Geometry {
    pub(crate) fn flat(root: Part, srid: Srid) -> Self {
        Self {
            root,
            axes: Axes::XY,
            srid,
        }
    }

    /// Another shape with the same axes and SRID, or none.
    pub(crate) fn try_map(self, change: impl FnOnce(Part) -> Option<Part>) -> Option<Self> {
        let Self { root, axes, srid } = self;
        change(root).map(|root| Self { root, axes, srid })
    }

    pub fn read(bytes: &[u8]) -> Result<Self> {
        let mut open = vec![];
        let mut root = None;
        let Header { axes, srid, .. } = walk(bytes, |event| {
            match event {
                Event::Begin(header, _) => open.push(Part::empty(header.kind)),
                Event::Run(run) => {
                    let mut vertices = run.checked()?.vertices();
                    match open.last_mut() {
                        Some(Part::Point(point)) => *point = vertices.next(),
                        Some(Part::Line(line)) => line.extend(vertices),
                        Some(Part::Polygon(rings)) => rings.push(vertices.collect()),
                        _ => {}
                    }
                }
                Event::End => match (open.pop(), open.last_mut()) {
                    (part, Some(Part::Many(_, members))) => members.extend(part),
                    (part, _) => root = part,
                },
            }
            Ok(())
        })?;
        let root = root.ok_or_else(|| Error::internal("a walk ended inside a shape"))?;
        Ok(Self { root, axes, srid })
    }

    pub fn to_ewkb(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.root.write(self.axes, self.srid, &mut out);
        out
    }
}
