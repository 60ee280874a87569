//! PostGIS's functions and operators, one family to a file.

mod access;
mod affine;
mod boxes;
mod cluster;
mod construct;
mod convert;
mod derive;
mod edit;
mod formats;
mod globe;
mod left_out;
mod linear;
mod measure;
mod network;
mod overlay;
mod properties;
mod relations;
mod sets;
mod simplify;
mod tiles;
mod validity;
mod versions;

pub use self::left_out::{LEFT_OUT, left_out};
use super::Library;
use crate::geometry::Srid;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::operation::with_elevation;
use crate::{Error, Result};

pub(super) fn define(library: &mut Library) {
    library.defaults.is_spatial = true;
    relations::define(library);
    boxes::define(library);
    measure::define(library);
    globe::define(library);
    properties::define(library);
    access::define(library);
    construct::define(library);
    edit::define(library);
    affine::define(library);
    simplify::define(library);
    validity::define(library);
    derive::define(library);
    overlay::define(library);
    linear::define(library);
    network::define(library);
    sets::define(library);
    cluster::define(library);
    convert::define(library);
    formats::define(library);
    tiles::define(library);
    versions::define(library);
}

/// What the families ask of their arguments, and how they finish their results.
impl Geometry {
    fn must_be(&self, kinds: &[Kind]) -> Result<()> {
        if kinds.contains(&self.root.kind()) {
            return Ok(());
        }
        let wanted: Vec<_> = kinds.iter().map(|kind| kind.name()).collect();
        Err(Error::invalid(format!(
            "expected a {}, not a {}",
            wanted.join(" or a "),
            self.root.kind().name()
        )))
    }

    /// The vertex of a point, unless it is empty.
    fn as_point(&self) -> Result<Option<Vertex>> {
        self.must_be(&[Kind::Point])
            .map(|()| self.root.vertices().next())
    }

    fn as_filled_point(&self) -> Result<Vertex> {
        self.as_point()?
            .ok_or_else(|| Error::invalid("the point is empty"))
    }

    fn as_line(&self) -> Result<&[Vertex]> {
        self.must_be(&[Kind::Line]).map(|()| self.root.runs()[0])
    }

    /// A result that was computed from it in the plane. It takes its SRID and its Z.
    fn derived(&self, root: Part) -> Result<Self> {
        match self.axes.z && !root.is_empty() {
            true => with_elevation(root, self.srid, &[&self.to_ewkb()]),
            false => Ok(Self::flat(root, self.srid)),
        }
    }

    /// One collection of shapes that share their SRID, unless there are none. It has the axes that all have.
    fn gathered(shapes: Vec<Self>) -> Result<Option<Self>> {
        let Some(srid) = common_srid(&shapes)? else {
            return Ok(None);
        };
        let axes = Axes {
            z: shapes.iter().all(|shape| shape.axes.z),
            m: shapes.iter().all(|shape| shape.axes.m),
        };
        let root = Part::Many(
            Kind::Collection,
            shapes.into_iter().map(|shape| shape.root).collect(),
        );
        Ok(Some(Self { root, axes, srid }))
    }
}

/// The SRID that all the shapes share, if there are any.
fn common_srid(shapes: &[Geometry]) -> Result<Option<Srid>> {
    for [a, b] in shapes.array_windows() {
        a.srid.must_match(b.srid)?;
    }
    Ok(shapes.first().map(|shape| shape.srid))
}

/// Fails with `rule` unless it `holds`.
fn require(holds: bool, rule: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::invalid(rule))
}
