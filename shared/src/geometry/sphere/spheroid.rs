//! The surfaces on which geography is measured: the spheroid of its SRID, or the sphere of the same size.

use std::collections::HashMap;
use std::sync::LazyLock;

use geo::Coord;
use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic, PolygonArea, Winding};
use parking_lot::RwLock;

use super::{GREATEST_RADIUS, LEAST_RADIUS, Vector, sweep};
use crate::geometry::Srid;
use crate::interrupt::checkpoint;
use crate::{Error, Result, crs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Surface {
    Sphere,
    Spheroid,
}

impl Surface {
    /// What a `use_spheroid` argument asks for.
    pub(crate) fn of(use_spheroid: bool) -> Self {
        if use_spheroid {
            Self::Spheroid
        } else {
            Self::Sphere
        }
    }
}

static WGS84: LazyLock<Spheroid> = LazyLock::new(|| Spheroid(Geodesic::wgs84()));

pub(crate) struct Spheroid(Geodesic);

impl Spheroid {
    pub(crate) fn new(major: f64, flattening: f64) -> Self {
        Self(Geodesic::new(major, flattening))
    }

    /// That of another planet is an error, since boxes around geography assume the size of the Earth.
    #[inline]
    pub(crate) fn of(srid: Srid) -> Result<&'static Self> {
        static KNOWN: LazyLock<RwLock<HashMap<Srid, &Spheroid>>> = LazyLock::new(RwLock::default);
        if matches!(srid, Srid::UNKNOWN | Srid::WGS84) {
            return Ok(&WGS84);
        } else if let Some(known) = KNOWN.read().get(&srid) {
            return Ok(known);
        }
        let is_earth = |&[major, flattening]: &[f64; 2]| {
            major * (1.0 - flattening).powi(2) >= LEAST_RADIUS
                && major / (1.0 - flattening) <= GREATEST_RADIUS
        };
        let [major, flattening] = crs::ellipsoid(srid).filter(is_earth).ok_or_else(|| {
            Error::unsupported(format!(
                "SRID {srid} is not longitude and latitude on the Earth"
            ))
        })?;
        Ok(KNOWN
            .write()
            .entry(srid)
            .or_insert_with(|| Box::leak(Box::new(Self::new(major, flattening)))))
    }

    /// As in `SPHEROID["WGS 84",6378137,298.257223563]`.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let inside = text
            .trim()
            .strip_prefix("SPHEROID")
            .and_then(|rest| rest.strip_suffix([']', ')']));
        let mut numbers = inside
            .unwrap_or_default()
            .rsplitn(3, ',')
            .map(|number| number.trim().parse::<f64>());
        match (numbers.next(), numbers.next()) {
            (Some(Ok(inverse @ 2.0..)), Some(Ok(major @ f64::MIN_POSITIVE..f64::INFINITY))) => {
                Ok(Self::new(major, 1.0 / inverse))
            }
            _ => Err(Error::invalid(format!(
                "{text:?} is no spheroid; write SPHEROID[\"name\",semi-major axis,inverse flattening]"
            ))),
        }
    }

    /// The mean radius, in metres.
    pub(crate) fn radius(&self) -> f64 {
        self.0.equatorial_radius() * (3.0 - self.0.flattening()) / 3.0
    }

    pub(crate) fn metres(&self, surface: Surface, a: Coord, b: Coord) -> f64 {
        checkpoint();
        match surface {
            Surface::Sphere => {
                self.radius() * Vector::from_degrees(a).angle(Vector::from_degrees(b))
            }
            Surface::Spheroid => self.0.inverse(a.y, a.x, b.y, b.x),
        }
    }

    /// The direction in which the geodesic leaves `from`, in radians clockwise from north.
    pub(crate) fn azimuth(&self, from: Coord, to: Coord) -> f64 {
        let (degrees, _arriving, _arc): (f64, f64, f64) =
            self.0.inverse(from.y, from.x, to.y, to.x);
        degrees.rem_euclid(360.0).to_radians()
    }

    pub(crate) fn project(&self, from: Coord, azimuth: f64, metres: f64) -> Coord {
        let (y, x) = self.0.direct(from.y, from.x, azimuth.to_degrees(), metres);
        Coord { x, y }
    }

    /// The area of the smaller side of a ring, in square metres.
    pub(crate) fn ring_area(&self, surface: Surface, ring: &[Coord]) -> f64 {
        checkpoint();
        if surface == Surface::Sphere {
            let (turns, area) = sweep(ring);
            return (std::f64::consts::TAU * turns.abs() - area.abs()).abs()
                * self.radius().powi(2);
        }
        let mut polygon = PolygonArea::new(&self.0, Winding::CounterClockwise);
        for vertex in ring.iter().skip(1) {
            checkpoint();
            polygon.add_point(vertex.y, vertex.x);
        }
        let (_perimeter, area, _vertices) = polygon.compute(true);
        area.abs()
    }
}
