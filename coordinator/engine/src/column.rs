//! What a column of a result, or of a client's table or parameters, holds.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, LargeBinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field};
use geofed_shared::geometry::{Space, Srid, ewkb};
use geofed_shared::protocol::v1::{DatumKind, ResultColumn};
use geofed_shared::types::convert;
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

    /// A client's WKB as the engine holds a shape. An SRID inside it outranks the column's.
    pub fn ewkb(self, wkb: &[u8]) -> Result<Vec<u8>> {
        let srid = match (self.space, self.srid) {
            (Space::Sphere, Srid::UNKNOWN) => Srid::WGS84,
            (_, srid) => srid,
        };
        let mut normal = Vec::new();
        ewkb::normalize(wkb, srid, &mut normal).map_err(Error::invalid)?;
        Ok(normal)
    }
}

/// The engine tells a shape by its Arrow type, and keeps its CRS within it.
pub fn with_own_shapes(batch: &RecordBatch) -> Result<RecordBatch> {
    let column =
        |field: &Field, array: &ArrayRef| match (Shapes::of(field)?, field.extension_type_name()) {
            (Some(shapes), _) => {
                let given = convert(array, &DataType::Binary)?;
                let own = given
                    .as_binary::<i32>()
                    .iter()
                    .map(|wkb| wkb.map(|wkb| shapes.ewkb(wkb)).transpose());
                convert(
                    &own.collect::<Result<LargeBinaryArray>>()?,
                    &shapes.space.data_type(),
                )
            }
            (_, Some(name)) if name.starts_with("geoarrow.") => {
                Err(Error::unsupported("send its shapes as WKB"))
            }
            _ if array.data_type().is_binary() => convert(array, &DataType::Binary),
            _ => Ok(Arc::clone(array)),
        };
    let columns = batch
        .schema_ref()
        .fields()
        .iter()
        .zip(batch.columns())
        .map(|(field, array)| {
            let own = column(field, array)
                .map_err(|error| error.context(format_args!("column {}", field.name())));
            Ok((field.name(), own?, true))
        });
    match columns.collect::<Result<Vec<_>>>()? {
        columns if columns.is_empty() => Ok(batch.clone()),
        columns => Ok(RecordBatch::try_from_iter_with_nullable(columns)?),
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
