//! What a column of a result, or of a client's parameters, holds.

use arrow::datatypes::{DataType, Field};
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::protocol::v1::{DatumKind, ResultColumn};
use geofed_shared::{Error, Result, crs};
use serde_json::Value;

/// A column that GeoArrow's metadata marks as WKB.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shapes {
    pub space: Space,
    pub srid: Srid,
}

impl Shapes {
    /// Fails on a CRS that has no code.
    pub fn of(field: &Field) -> Result<Option<Self>> {
        if field.extension_type_name() != Some("geoarrow.wkb") {
            return Ok(None);
        }
        let metadata = field
            .extension_type_metadata()
            .map(serde_json::from_str::<Value>);
        let metadata = metadata.and_then(Result::ok).unwrap_or_default();
        let planar = matches!(metadata["edges"].as_str(), None | Some("planar"));
        let stated = Some(&metadata["crs"]).filter(|crs| !crs.is_null());
        let srid = stated
            .map_or(Some(Srid::UNKNOWN), crs::identify_json)
            .ok_or_else(|| {
                Error::invalid(format_args!(
                    "the CRS of {} has no EPSG or ESRI code",
                    field.name()
                ))
            })?;
        Ok(Some(Self {
            space: if planar { Space::Plane } else { Space::Sphere },
            srid,
        }))
    }
}

pub fn describe(field: &Field) -> ResultColumn {
    let shapes = Shapes::of(field).ok().flatten();
    let (kind, sql_type) = match (shapes.map(|shapes| shapes.space), field.data_type()) {
        (Some(Space::Plane), _) => (DatumKind::Geometry, "geometry".into()),
        (Some(Space::Sphere), _) => (DatumKind::Geography, "geography".into()),
        (None, other) => plain(other),
    };
    let srid = shapes.map_or(0, |shapes| shapes.srid.0);
    ResultColumn {
        name: field.name().clone(),
        kind: kind.into(),
        sql_type,
        srid,
        shape_type: String::new(),
    }
}

fn plain(data_type: &DataType) -> (DatumKind, String) {
    use DataType::*;
    let (kind, name) = match data_type {
        Boolean => (DatumKind::Boolean, "boolean"),
        Int8 | UInt8 | Int16 => (DatumKind::Integer, "smallint"),
        UInt16 | Int32 => (DatumKind::Integer, "integer"),
        UInt32 | Int64 | UInt64 => (DatumKind::Integer, "bigint"),
        Float16 | Float32 => (DatumKind::Real, "real"),
        Float64 => (DatumKind::Real, "double precision"),
        Decimal32(digits, scale)
        | Decimal64(digits, scale)
        | Decimal128(digits, scale)
        | Decimal256(digits, scale) => {
            return (DatumKind::Decimal, format!("numeric({digits},{scale})"));
        }
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => (DatumKind::Binary, "bytea"),
        Date32 | Date64 => (DatumKind::Date, "date"),
        Timestamp(_, None) => (DatumKind::Timestamp, "timestamp"),
        Timestamp(_, Some(_)) => (DatumKind::TimestampUtc, "timestamptz"),
        Time32(_) | Time64(_) => (DatumKind::Text, "time"),
        Interval(_) | Duration(_) => (DatumKind::Text, "interval"),
        List(item) | LargeList(item) | FixedSizeList(item, _) => {
            return (DatumKind::Text, format!("{}[]", plain(item.data_type()).1));
        }
        Dictionary(_, values) => return plain(values),
        Struct(_) => (DatumKind::Text, "record"),
        _ => (DatumKind::Text, "text"),
    };
    (kind, name.to_owned())
}
