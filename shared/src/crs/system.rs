//! One coordinate reference system: between its coordinates, and longitude and latitude on its datum.

use std::collections::HashMap;
use std::fmt;
use std::sync::LazyLock;

use geo::Coord;
use itertools::Itertools;
use proj4rs::Proj;
use proj4rs::adaptors::transform_xy;

use super::shift::{Datum, Shift};
use crate::geometry::{Bbox, Srid};
use crate::{Error, Result};

pub(super) const GLOBE: Bbox = Bbox::new(-180.0, -90.0, 180.0, 90.0);
const LONGLAT: &str = "+proj=longlat";
const DEGREES: [f64; 4] = [
    180.0 / std::f64::consts::PI,
    0.0,
    0.0,
    180.0 / std::f64::consts::PI,
];

/// The parameters that `proj4rs` heeds. It would pass over any other in silence.
const PARAMETERS: &str = "proj ellps a b rf f R R_A lat_0 lon_0 lat_1 lat_2 lat_ts k k_0 x_0 y_0 zone south lonc alpha gamma no_uoff h sweep";
/// Those of a PROJ string that are read here, or that mean nothing.
const OWN_PARAMETERS: &str =
    "datum towgs84 nadgrids units to_meter axis pm no_defs wktext type vunits";

static LINES: LazyLock<HashMap<u32, &str>> = LazyLock::new(|| {
    let lines = include_str!("systems.txt")
        .lines()
        .filter_map(|line| line.split_once('|'));
    lines
        .filter_map(|(code, rest)| Some((code.parse().ok()?, rest)))
        .collect()
});

/// Longitude and latitude with no datum, so that `proj4rs` only projects.
static ANGLES: LazyLock<Option<Proj>> =
    LazyLock::new(|| Proj::from_proj_string("+proj=longlat +ellps=WGS84").ok());

/// The semi-major axis and flattening of its ellipsoid, if its coordinates are longitude and latitude.
pub(crate) fn ellipsoid(srid: Srid) -> Option<[f64; 2]> {
    static OF_DATUM: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
        include_str!("ellipsoids.txt")
            .lines()
            .filter_map(|line| line.split_once('|'))
            .collect()
    });
    let line = LINES.get(&srid.0).filter(|line| line.ends_with(LONGLAT))?;
    numbers(OF_DATUM.get(line.split('|').nth(1)?)?)
}

/// Every code that is known, in no order.
pub fn codes() -> impl Iterator<Item = Srid> {
    LINES.keys().copied().map(Srid)
}

/// Who defines the code, as in `EPSG`.
pub fn authority(srid: Srid) -> Option<&'static str> {
    Some(match LINES.get(&srid.0)?.split('|').next()? {
        _ if srid.0 == 900_913 => "spatialreferencing.org",
        flags if flags.contains('e') => "ESRI",
        _ => "EPSG",
    })
}

/// Of codes that mean the same, the one that sorts first by this is the usual one: it is flat, current and EPSG's.
pub(super) fn rank(srid: Srid) -> [bool; 3] {
    let flags = LINES.get(&srid.0).and_then(|line| line.split('|').next());
    ['h', 'd', 'e'].map(|flag| flags.is_some_and(|flags| flags.contains(flag)))
}

/// In degrees, in two parts if it crosses the antimeridian. `None` if the code is unknown or deprecated.
pub fn area_of_use(srid: Srid) -> Option<Vec<Bbox>> {
    let (flags, _, bounds) = LINES.get(&srid.0)?.split('|').next_tuple()?;
    area(bounds).filter(|_| !flags.contains('d'))
}

pub(super) fn numbers<const N: usize>(text: &str) -> Option<[f64; N]> {
    text.split([' ', ','])
        .map(|number| number.parse().ok())
        .collect::<Option<Vec<f64>>>()?
        .try_into()
        .ok()
}

pub(super) fn area(bounds: &str) -> Option<Vec<Bbox>> {
    let [west, south, east, north] = numbers(bounds)?;
    let spans = if west <= east {
        vec![(west, east)]
    } else {
        vec![(west, 180.0), (-180.0, east)]
    };
    Some(
        spans
            .into_iter()
            .map(|(west, east)| Bbox::new(west, south, east, north))
            .collect(),
    )
}

pub struct System {
    pub(super) srid: Srid,
    pub(super) datum: Datum,
    pub(super) area: Vec<Bbox>,
    pub(super) has_heights: bool,
    /// In radians east of Greenwich.
    meridian: f64,
    /// The matrix from east and north, in metres or radians, to its own axes. It has two zeros.
    axes: [f64; 4],
    definition: String,
    /// `None` for longitude and latitude.
    pub(super) projection: Option<Proj>,
}

impl System {
    pub fn is_projected(&self) -> bool {
        self.projection.is_some()
    }

    pub fn new(srid: Srid) -> Result<Self> {
        if srid == Srid::UNKNOWN {
            return Err(Error::invalid(
                "a shape cannot be transformed from or to SRID 0: declare its true SRID with ST_SetSRID",
            ));
        }
        let line = LINES.get(&srid.0).ok_or_else(|| {
            Error::invalid(format!(
                "SRID {srid} is no known EPSG or ESRI code of a map or of longitude and latitude"
            ))
        })?;
        let read = || {
            let (flags, datum, bounds, meridian, axes, definition) =
                line.split('|').collect_tuple()?;
            let system = Self::of(
                definition,
                numbers::<1>(meridian)?[0].to_radians(),
                numbers(axes)?,
                Datum::Named(datum),
            );
            let area = area(bounds)?;
            Some(system.map(|system| Self {
                srid,
                area,
                has_heights: flags.contains('h'),
                ..system
            }))
        };
        read()
            .unwrap_or_else(|| {
                Err(Error::unsupported(
                    "PROJ has no formula for it, or EPSG and ESRI define it differently",
                ))
            })
            .map_err(|error| error.context(format_args!("SRID {srid} cannot be transformed")))
    }

    /// A PROJ string, or a code as in `EPSG:4326`. Its shapes have SRID 0.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let code = ["epsg:", "esri:", "+init=epsg:"]
            .iter()
            .find_map(|prefix| text.to_ascii_lowercase().strip_prefix(prefix)?.parse().ok());
        let system = code.map_or_else(
            || {
                Self::from_terms(text)
                    .map_err(|error| error.context(format_args!("the PROJ string '{text:.100}'")))
            },
            |code| Self::new(Srid(code)),
        );
        Ok(system?.with_srid(Srid::UNKNOWN))
    }

    pub(super) fn with_srid(self, srid: Srid) -> Self {
        Self { srid, ..self }
    }

    fn from_terms(text: &str) -> Result<Self> {
        let terms = text
            .split_whitespace()
            .map(|term| term.trim_start_matches('+'))
            .map(|term| term.split_once('=').unwrap_or((term, "")));
        let (own, rest): (Vec<_>, Vec<_>) =
            terms.partition(|(key, _)| OWN_PARAMETERS.split(' ').contains(key));
        let term = |wanted: &str| {
            own.iter()
                .chain(&rest)
                .find(|(key, _)| *key == wanted)
                .map(|(_, value)| *value)
        };
        let (named, mut ellipsoid) = match (term("datum"), term("nadgrids")) {
            (None, None) => (None, "GRS80"),
            (Some("WGS84"), None) | (None, Some("@null")) => (Some("6326"), "WGS84"),
            (Some("NAD83"), None) => (Some("6269"), "GRS80"),
            (Some("NAD27"), None) => (Some("6267"), "clrk66"),
            (Some("OSGB36"), None) => (Some("6277"), "airy"),
            _ => {
                return Err(Error::unsupported(
                    "its datum or its grids are unknown; give +ellps and +towgs84",
                ));
            }
        };
        let written = |(key, value): &(&str, &str)| {
            if value.is_empty() {
                format!("+{key}")
            } else {
                format!("+{key}={value}")
            }
        };
        let mut definition = rest.iter().map(written).join(" ");
        if ["a", "R"].into_iter().all(|key| term(key).is_none()) {
            ellipsoid = term("ellps").unwrap_or(ellipsoid);
            definition += &term("ellps").map_or(format!(" +ellps={ellipsoid}"), |_| String::new());
        }
        // `proj4rs` knows the names of units, meridians and ellipsoids.
        let placing = own
            .iter()
            .filter(|(key, _)| matches!(*key, "units" | "to_meter" | "axis" | "pm"))
            .map(written)
            .join(" ");
        let whole =
            Proj::from_proj_string(&format!("{definition} {placing}")).map_err(Error::invalid)?;
        let scale = if whole.is_latlong() {
            DEGREES[0]
        } else {
            1.0 / whole.to_meter()
        };
        let row = |axis: u8| {
            [b'e', b'n'].map(|toward| {
                if axis == toward {
                    scale
                } else if [toward, axis] == *b"ew" || [toward, axis] == *b"ns" {
                    -scale
                } else {
                    0.0
                }
            })
        };
        let ([a, b], [c, d]) = (row(whole.axis()[0]), row(whole.axis()[1]));
        let (major, minor) = whole.ellipse_parameters();
        let datum = match (named, term("towgs84")) {
            (Some(code), _) => Datum::Named(code),
            (None, Some(parameters)) => Datum::Shifted(
                Shift::to_wgs84(major, 1.0 - minor / major, parameters)
                    .ok_or_else(|| Error::invalid("+towgs84 takes 3 or 7 numbers"))?,
            ),
            (None, None) => Datum::Unknown,
        };
        Self::of(
            if whole.is_latlong() {
                LONGLAT
            } else {
                &definition
            },
            whole.from_greenwich(),
            [a, b, c, d],
            datum,
        )
    }

    fn of(definition: &str, meridian: f64, axes: [f64; 4], datum: Datum) -> Result<Self> {
        let keys = definition
            .split(' ')
            .filter_map(|term| term.trim_start_matches('+').split('=').next());
        if let Some(unknown) = keys
            .into_iter()
            .find(|key| !PARAMETERS.split(' ').contains(key))
        {
            return Err(Error::unsupported(format!(
                "the projection parameter {unknown} is not supported"
            )));
        }
        let unsupported = |_| {
            Error::unsupported(format!(
                "the projection {} is not supported with these parameters",
                definition.split(' ').next().unwrap_or_default()
            ))
        };
        let projection = (definition != LONGLAT)
            .then(|| Proj::from_proj_string(definition))
            .transpose()
            .map_err(unsupported)?;
        if definition.contains("+proj=gnom") && !definition.contains("+R=") {
            return Err(Error::unsupported(
                "the gnomonic projection needs a sphere (+R), since releases of PROJ disagree on an ellipsoid",
            ));
        }
        if projection.as_ref().is_some_and(Proj::is_geocent) {
            return Err(Error::unsupported(
                "geocentric coordinates are not supported",
            ));
        }
        Ok(Self {
            srid: Srid::UNKNOWN,
            datum,
            area: vec![GLOBE],
            has_heights: false,
            meridian,
            axes,
            definition: definition.to_owned(),
            projection,
        })
    }

    /// From radians east of Greenwich and north, if the place is on the map.
    pub(super) fn project(&self, place: Coord) -> Option<Coord> {
        let (mut x, mut y) = (place.x - self.meridian, place.y);
        if let Some(projection) = &self.projection {
            (x, y) = transform_xy(ANGLES.as_ref()?, projection, x, y).ok()?;
        } else if self.meridian != 0.0 {
            x = crate::geometry::sphere::wrap(x.to_degrees()).to_radians();
        }
        let point = match self.axes {
            [a, 0.0, 0.0, d] => Coord { x: a * x, y: d * y },
            [_, b, c, _] => Coord { x: b * y, y: c * x },
        };
        (point.x.is_finite() && point.y.is_finite()).then_some(point)
    }

    pub(super) fn unproject(&self, point: Coord) -> Option<Coord> {
        let (mut x, mut y) = match self.axes {
            DEGREES => (point.x.to_radians(), point.y.to_radians()),
            [a, 0.0, 0.0, d] => (point.x / a, point.y / d),
            [_, b, c, _] => (point.y / c, point.x / b),
        };
        if let Some(projection) = &self.projection {
            (x, y) = transform_xy(projection, ANGLES.as_ref()?, x, y).ok()?;
        }
        (x.is_finite() && y.abs() <= std::f64::consts::FRAC_PI_2 + 1e-12).then_some(Coord {
            x: x + self.meridian,
            y,
        })
    }

    /// Whether the two differ at most in their datums.
    pub(super) fn has_coordinates_of(&self, other: &Self) -> bool {
        (self.meridian, self.axes, &self.definition)
            == (other.meridian, other.axes, &other.definition)
    }

    /// Whether its axes point east and north from Greenwich, and its angles are degrees.
    pub(super) fn is_plain(&self) -> bool {
        self.meridian == 0.0
            && (self.axes == DEGREES
                || self.projection.is_some() && self.axes[0] > 0.0 && self.axes[3] > 0.0)
    }

    /// The metres or radians of one of its units.
    pub fn unit(&self) -> f64 {
        1.0 / (self.axes[0] + self.axes[1]).abs()
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.srid == Srid::UNKNOWN {
            write!(f, "'{}'", self.definition)
        } else {
            write!(f, "SRID {}", self.srid)
        }
    }
}
