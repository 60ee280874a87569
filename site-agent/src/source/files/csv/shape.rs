//! Finds the columns of a CSV file that hold shapes: coordinates by their names, and WKT or WKB by its look.

use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::values::{Evidence, Reading, is_missing};
use crate::source::config::{Storage, TableConfig};
use crate::source::database::Cell;
use crate::source::files::format::FileColumn;
use crate::source::files::settings::needs;
use crate::source::relation::ShapeType;

/// In lower case, and without marks or blanks.
const LONGITUDES: &str =
    "longitude lon lng long longitud lengtegraad decimallongitude longitudedd londd";
const LATITUDES: &str = "latitude lat latitud breedtegraad decimallatitude latitudedd latdd";
const EASTINGS: &str = "x easting xcoord xcoordinate coordx pointx rechtswert";
const NORTHINGS: &str = "y northing ycoord ycoordinate coordy pointy hochwert";

/// Whether the values of a column so far look like shapes.
#[derive(Clone, Copy, Default)]
pub(super) enum Spelling {
    #[default]
    Unseen,
    /// With their type, and whether any has an SRID of its own.
    Shapes(ShapeType, bool),
    Other,
}

impl Spelling {
    /// The first value decides whether it is a column of shapes, so a later one that is none is an error.
    pub(super) fn note(&mut self, field: &str) {
        let (shape_type, has_srid) = match *self {
            Self::Other => return,
            Self::Unseen => (None, false),
            Self::Shapes(shape_type, has_srid) => (Some(shape_type), has_srid),
        };
        match parse(field) {
            Ok(shape) => {
                let own = ShapeType::from_code(shape[1].into());
                let has_srid =
                    has_srid || ewkb::srid(&shape).is_ok_and(|srid| srid != Srid::UNKNOWN);
                *self = Self::Shapes(shape_type.map_or(own, |others| others.or(own)), has_srid);
            }
            Err(_) if shape_type.is_none() => *self = Self::Other,
            Err(_) => {}
        }
    }

    pub(super) fn found(self) -> Option<(ShapeType, bool)> {
        match self {
            Self::Shapes(shape_type, has_srid) => Some((shape_type, has_srid)),
            _ => None,
        }
    }
}

fn parse(field: &str) -> Result<Vec<u8>> {
    let Some(wkb) = ewkb::from_hex(field.as_bytes()) else {
        return ewkb::from_wkt(field, Srid::UNKNOWN);
    };
    let mut shape = Vec::new();
    ewkb::normalize(&wkb, Srid::UNKNOWN, &mut shape).map(|()| shape)
}

pub(super) enum Holders {
    Text(usize),
    Point {
        ordinates: [(usize, Reading); 2],
        are_degrees: bool,
    },
}

impl Holders {
    pub(super) fn text(&self) -> Option<usize> {
        match self {
            Self::Text(at) => Some(*at),
            Self::Point { .. } => None,
        }
    }

    pub(super) fn read(&self, fields: &[&str]) -> Result<Option<Vec<u8>>> {
        let (ordinates, are_degrees) = match *self {
            Self::Text(at) if is_missing(fields[at]) => return Ok(None),
            Self::Text(at) => {
                return parse(fields[at])
                    .map(Some)
                    .map_err(|_| Error::bad_data("the value is not WKT or WKB"));
            }
            Self::Point {
                ordinates,
                are_degrees,
            } => (ordinates, are_degrees),
        };
        let [Some(x), Some(y)] = ordinates.map(|(at, reading)| match reading.cell(fields[at]) {
            Cell::Int(whole) => Some(whole as f64),
            Cell::Float(value) => Some(value),
            _ => None,
        }) else {
            return Ok(None);
        };
        if are_degrees && (x.abs() > 360.0 || y.abs() > 90.0) {
            return Err(needs(
                "the longitude or the latitude is out of range",
                "x and y if the two are swapped, or srid",
            ));
        }
        let mut point = Vec::new();
        ewkb::write_point(x, y, Srid::UNKNOWN, &mut point);
        Ok(Some(point))
    }
}

type Field = (String, usize, Reading);

/// Each field has its name, its position and its reading. `stated` is the SRID of a `.prj`.
pub(super) fn find(
    fields: &[Field],
    evidence: &[Evidence],
    config: &TableConfig,
    stated: Option<Srid>,
) -> Result<Vec<(FileColumn, Holders)>> {
    let named = |name: &String| {
        fields.iter().find(|(own, ..)| own == name).ok_or_else(|| {
            let hint = suggestion(name, fields.iter().map(|(own, ..)| own.as_str()));
            Error::not_found(format_args!("there is no column {name}{hint}"))
        })
    };
    let free = || {
        fields
            .iter()
            .filter(|(name, ..)| !config.types.contains_key(name))
    };
    let usual = |names: &str| {
        names
            .split(' ')
            .find_map(|usual| free().find(|(name, ..)| simplified(name) == usual))
    };
    let (degrees, planar) = (
        usual(LONGITUDES).zip(usual(LATITUDES)),
        usual(EASTINGS).zip(usual(NORTHINGS)),
    );
    let is_declared = config.shapes.values().any(|shape| shape.srid.is_some());
    let column = |name: &str, srid, shape_type, holders: &[&Field]| {
        let mut column = FileColumn::geom(srid, shape_type);
        let revealing = [degrees, planar]
            .into_iter()
            .flatten()
            .flat_map(<[_; 2]>::from)
            .chain(holders.iter().copied());
        let revealing = revealing
            .map(|(name, ..)| name.clone())
            .filter(|own| own != name)
            .collect_vec();
        column
            .shape
            .iter_mut()
            .for_each(|shape| shape.revealed_by.clone_from(&revealing));
        FileColumn {
            name: name.into(),
            ..column
        }
    };
    let text = |name: &str, (_, at, _): &Field| {
        let (shape_type, has_srid) = evidence[*at]
            .shapes
            .found()
            .unwrap_or((ShapeType::ANY, false));
        let srid = stated.or((!has_srid).then_some(Srid::UNKNOWN));
        (column(name, srid, shape_type, &[]), Holders::Text(*at))
    };
    let point = |name: &str, (x, y): (&Field, &Field)| {
        for (name, at, reading) in [x, y] {
            if let (Reading::Text, Some(line)) = (reading, evidence[*at].no_number_at) {
                let cause =
                    format_args!("line {line}: column {name} holds a coordinate that is no number");
                return Err(needs(
                    cause,
                    &format!("types.{name}=text to read the file without points"),
                ));
            }
        }
        let are_degrees = stated.is_none()
            && !is_declared
            && degrees.is_some_and(|(a, b)| [a.1, b.1] == [x.1, y.1] || [b.1, a.1] == [x.1, y.1]);
        let srid = if are_degrees {
            Srid::WGS84
        } else {
            stated.unwrap_or_default()
        };
        let ordinates = [(x.1, x.2), (y.1, y.2)];
        Ok((
            column(name, Some(srid), ShapeType::POINT, &[x, y]),
            Holders::Point {
                ordinates,
                are_degrees,
            },
        ))
    };

    let configured = config
        .shapes
        .iter()
        .filter_map(|(name, shape)| Some((name, shape.storage.as_ref()?)));
    let configured = configured.map(|(name, storage)| match storage {
        Storage::Xy(x, y) => point(name, (named(x)?, named(y)?)),
        Storage::Wkb(holder) | Storage::Wkt(holder) => Ok(text(name, named(holder)?)),
    });
    let mut shapes: Vec<_> = configured.try_collect()?;
    if shapes.is_empty() {
        let spelt = free().filter(|(_, at, _)| evidence[*at].shapes.found().is_some());
        shapes.extend(
            spelt
                .enumerate()
                .map(|(number, field)| text(if number == 0 { "geom" } else { &field.0 }, field)),
        );
    }
    if let Some(pair) = degrees.or(planar).filter(|_| shapes.is_empty()) {
        shapes.push(point("geom", pair)?);
    }
    Ok(shapes)
}

/// Without what follows in brackets, as in `Latitude (WGS 84)`.
fn simplified(name: &str) -> String {
    let letters = name
        .chars()
        .take_while(|c| !"([".contains(*c))
        .filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}
