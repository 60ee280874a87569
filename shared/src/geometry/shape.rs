//! A shape made ready for many tests: flat coordinates, and indexes that are built on first use.

use std::borrow::Cow;
use std::sync::OnceLock;

use geo::Coord;
use itertools::Either;

use super::ewkb::walk::{Event, Role, Run, plain_point, walk};
use super::index::Index;
use super::raster::LazyRaster;
use super::segment::{by_position, side};
use super::tree::Kind;
use super::{Bbox, Dimension, Space, Srid, sphere};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub struct Shape {
    srid: Srid,
    space: Space,
    pub(crate) content: Content,
    /// It is written as a line or a polygon, but has no extent.
    pub(crate) is_collapsed: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Empty,
    Point(Coord),
    Paths(Box<Paths>),
}

impl Shape {
    /// A ring that is left open is closed, and a line of no length is a point.
    #[inline]
    pub fn read(ewkb: &[u8], space: Space) -> Result<Self> {
        match plain_point(ewkb) {
            Some((point, srid)) => Ok(Self {
                srid,
                space,
                content: Content::Point(point),
                is_collapsed: false,
            }),
            None => Self::read_paths(ewkb, space),
        }
    }

    fn read_paths(ewkb: &[u8], space: Space) -> Result<Self> {
        if ewkb.len() > u32::MAX as usize {
            return Err(Error::limit("a shape is larger than 4 GB"));
        }
        let mut paths = Paths::new(Vec::with_capacity(ewkb.len() / 16));
        let mut shell = None;
        let header = walk(ewkb, |event| {
            if let Event::Run(run) = event {
                paths.push(run.checked()?, &mut shell);
            }
            Ok(())
        })?;
        let is_collapsed = !paths.coords.is_empty()
            && paths.dimension == Dimension::Point
            && !matches!(
                header.kind,
                Kind::Point | Kind::MultiPoint | Kind::Collection
            );
        let content = match (&paths.coords[..], paths.dimension) {
            ([], _) => Content::Empty,
            (&[point], Dimension::Point) => Content::Point(point),
            _ => {
                if space == Space::Sphere {
                    paths.bbox = sphere::bbox(&paths);
                }
                paths.mixed = header.kind == Kind::Collection && !paths.is_uniform();
                Content::Paths(Box::new(paths))
            }
        };
        Ok(Self {
            srid: header.srid,
            space,
            content,
            is_collapsed,
        })
    }

    #[inline]
    pub fn srid(&self) -> Srid {
        self.srid
    }

    #[inline]
    pub fn space(&self) -> Space {
        self.space
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.content, Content::Empty)
    }

    pub fn vertices(&self) -> usize {
        match &self.content {
            Content::Empty => 0,
            Content::Point(_) => 1,
            Content::Paths(paths) => paths.coords.len(),
        }
    }

    /// The greatest dimension among its parts, or `None` if it is empty.
    #[inline]
    pub fn dimension(&self) -> Option<Dimension> {
        match &self.content {
            Content::Empty => None,
            Content::Point(_) => Some(Dimension::Point),
            Content::Paths(paths) => Some(paths.dimension),
        }
    }

    /// On the sphere, a box of longitude and latitude that holds the great-circle edges. It is a
    /// whole band of longitude if the shape reaches the antimeridian or a pole.
    #[inline]
    pub fn bbox(&self) -> Bbox {
        match (&self.content, self.space) {
            (Content::Empty, _) => Bbox::EMPTY,
            (Content::Point(point), Space::Plane) => Bbox::point(point.x, point.y),
            (Content::Point(point), Space::Sphere) => sphere::point_bbox(*point),
            (Content::Paths(paths), _) => paths.bbox,
        }
    }

    /// A large rectangle strictly in the interior, or [`Bbox::EMPTY`] if none was found.
    pub fn inner_box(&self) -> Bbox {
        self.planar_area().map_or(Bbox::EMPTY, Paths::inner_box)
    }

    /// Its paths, if it is a polygon or multipolygon in the plane.
    #[inline]
    pub(crate) fn planar_area(&self) -> Option<&Paths> {
        let Content::Paths(paths) = &self.content else {
            return None;
        };
        let plain = self.space == Space::Plane && !paths.mixed;
        (plain && paths.dimension == Dimension::Area).then_some(paths)
    }

    /// The general form, for code that has no case of its own for a single point.
    pub(crate) fn paths(&self) -> Option<Cow<'_, Paths>> {
        match &self.content {
            Content::Empty => None,
            Content::Point(point) => Some(Cow::Owned(Paths {
                list: vec![Path::new(0, 0, Role::Point, 0)],
                bbox: self.bbox(),
                ..Paths::new(vec![*point])
            })),
            Content::Paths(paths) => Some(Cow::Borrowed(paths)),
        }
    }

    /// Fails unless the two shapes can be compared.
    #[inline]
    pub(crate) fn must_match(&self, other: &Self) -> Result<()> {
        if self.space != other.space {
            return Err(Error::invalid(
                "geometry cannot be compared with geography: cast one, as in shape::geography",
            ));
        }
        self.srid.must_match(other.srid)
    }
}

/// A point, line or ring: the vertices `first..=last`.
#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub first: u32,
    pub last: u32,
    pub role: Role,
    /// For a ring, the position of its polygon's shell among the paths.
    pub shell: u32,
    interior_on_left: OnceLock<bool>,
}

impl Path {
    fn new(first: u32, last: u32, role: Role, shell: u32) -> Self {
        Self {
            first,
            last,
            role,
            shell,
            interior_on_left: OnceLock::new(),
        }
    }

    #[inline]
    pub(crate) fn dimension(&self) -> Dimension {
        match self.role {
            Role::Point => Dimension::Point,
            Role::Line => Dimension::Line,
            Role::Shell | Role::Hole => Dimension::Area,
        }
    }
}

/// The paths of a shape that is not empty.
#[derive(Clone, Debug)]
pub(crate) struct Paths {
    pub coords: Vec<Coord>,
    pub list: Vec<Path>,
    /// Holes play no part in it, as in the boxes that PostGIS stores.
    pub bbox: Bbox,
    /// Whether a hole reaches out of `bbox`, which makes the shape invalid.
    pub strays: bool,
    pub dimension: Dimension,
    /// A collection that is no multipoint, multiline or single polygon in disguise.
    pub mixed: bool,
    pub(super) raster: LazyRaster,
    pub(super) arcs: OnceLock<sphere::Arcs>,
    index: OnceLock<Index>,
    ends: OnceLock<Vec<Coord>>,
}

impl Default for Paths {
    fn default() -> Self {
        Self::new(vec![])
    }
}

impl Paths {
    fn new(coords: Vec<Coord>) -> Self {
        Self {
            coords,
            list: vec![],
            bbox: Bbox::EMPTY,
            dimension: Dimension::Point,
            strays: false,
            mixed: false,
            raster: LazyRaster::default(),
            arcs: OnceLock::new(),
            index: OnceLock::new(),
            ends: OnceLock::new(),
        }
    }

    /// `shell` is the position of the latest shell, unless that was empty.
    fn push(&mut self, run: Run, shell: &mut Option<u32>) {
        let (first, mut role) = (self.coords.len(), run.role);
        let start = run.coords().next();
        if role == Role::Shell {
            *shell = start.map(|_| self.list.len() as u32);
        }
        let Some(start) = start.filter(|_| role != Role::Hole || shell.is_some()) else {
            return;
        };
        // Each side knows its length, which lets it be copied in bulk.
        match run.coords() {
            Either::Left(coords) => self.coords.extend(coords),
            Either::Right(coords) => self.coords.extend(coords),
        }
        let bbox = Bbox::around(self.coords[first..].iter().copied());
        match role {
            Role::Hole => self.strays |= !self.bbox.contains(&bbox),
            _ => self.bbox = self.bbox.union(&bbox),
        }
        if role == Role::Line && run.coords().all(|vertex| vertex == start) {
            self.coords.truncate(first + 1);
            role = Role::Point;
        } else if role != Role::Line && self.coords.last() != Some(&start) {
            self.coords.push(start);
        }
        let path = Path::new(
            first as u32,
            self.coords.len() as u32 - 1,
            role,
            shell.unwrap_or(0),
        );
        self.dimension = self.dimension.max(path.dimension());
        self.list.push(path);
    }

    /// Adds a path as it is, for code that needs only the index. That must not be built yet.
    pub(crate) fn append(&mut self, role: Role, vertices: impl Iterator<Item = Coord>) {
        let first = self.coords.len() as u32;
        self.coords.extend(vertices);
        let end = self.coords.len() as u32;
        if end > first {
            self.list.push(Path::new(first, end - 1, role, 0));
        }
    }

    fn is_uniform(&self) -> bool {
        self.list
            .iter()
            .all(|path| path.dimension() == self.dimension && path.shell == 0)
    }

    #[inline]
    pub(crate) fn vertices(&self, path: &Path) -> &[Coord] {
        &self.coords[path.first as usize..=path.last as usize]
    }

    #[inline]
    pub(crate) fn index(&self) -> &Index {
        self.index.get_or_init(|| Index::new(self))
    }

    /// The boundary of its lines, sorted: the points where an odd number of them end.
    pub(crate) fn ends(&self) -> &[Coord] {
        self.ends_where(|lines| lines % 2 == 1)
    }

    /// The first call settles the boundary, as the points where the number of lines that end passes `rule`.
    pub(crate) fn ends_where(&self, rule: fn(usize) -> bool) -> &[Coord] {
        self.ends.get_or_init(|| {
            let lines = self.list.iter().filter(|path| path.role == Role::Line);
            let ends = lines.flat_map(|path| [path.first, path.last]);
            let mut ends: Vec<Coord> = ends.map(|at| self.coords[at as usize]).collect();
            ends.sort_unstable_by(by_position);
            ends.chunk_by(Coord::eq)
                .filter(|same| rule(same.len()))
                .map(|same| same[0])
                .collect()
        })
    }

    /// Whether the polygon lies to the left as one follows this ring of it.
    pub(crate) fn interior_on_left(&self, ring: &Path) -> bool {
        let is_shell = ring.role == Role::Shell;
        *ring
            .interior_on_left
            .get_or_init(|| counterclockwise(self.vertices(ring)) == is_shell)
    }
}

/// A simple ring turns the same way as a whole as it does at its least vertex.
pub(crate) fn counterclockwise(ring: &[Coord]) -> bool {
    let least = ring.iter().enumerate().min_by(|a, b| by_position(a.1, b.1));
    let Some((at, &corner)) = least else {
        return false;
    };
    let mut others = ring[at..]
        .iter()
        .chain(&ring[..at])
        .filter(|&&vertex| vertex != corner);
    match (others.next(), others.next_back()) {
        (Some(&next), Some(&previous)) => side(previous, corner, next) > 0,
        _ => false,
    }
}
