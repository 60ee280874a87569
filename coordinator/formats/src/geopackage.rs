//! GeoPackage 1.3, with an R-tree for each layer.

use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use geofed_shared::geometry::{Bbox, Srid, ewkb};
use geofed_shared::{Error, Result, crs};
use itertools::Itertools;
use rusqlite::types::Value as Stored;
use rusqlite::{Connection, params, params_from_iter};

use crate::features::{Features, Value};
use crate::{Bytes, Encoder, Fault, Warn};

const SCHEMA: &str = "
    PRAGMA application_id = 0x47504B47;
    PRAGMA user_version = 10300;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    BEGIN;
    CREATE TABLE gpkg_spatial_ref_sys (
        srs_name TEXT NOT NULL, srs_id INTEGER PRIMARY KEY, organization TEXT NOT NULL,
        organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
    CREATE TABLE gpkg_contents (
        table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE,
        description TEXT DEFAULT '',
        last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
        min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE,
        srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
    CREATE TABLE gpkg_geometry_columns (
        table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name), column_name TEXT NOT NULL,
        geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
        z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
    CREATE TABLE gpkg_extensions (
        table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL,
        scope TEXT NOT NULL, UNIQUE (table_name, column_name, extension_name));
    INSERT INTO gpkg_spatial_ref_sys VALUES
        ('Undefined Cartesian SRS', -1, 'NONE', -1, 'undefined', NULL),
        ('Undefined geographic SRS', 0, 'NONE', 0, 'undefined', NULL)";

pub struct GeoPackage(Connection);

/// Its rows wait in a temporary table, since the type of its shapes is known only after the last.
pub struct Layer {
    name: String,
    key: String,
    features: Features,
    extent: Bbox,
}

impl GeoPackage {
    pub fn create(path: &Path) -> Result<Self> {
        let file = Self(Connection::open(path).map_err(failure)?);
        file.0.execute_batch(SCHEMA).map_err(failure)?;
        file.add_system(Srid::WGS84).map(|()| file)
    }

    fn add_system(&self, srid: Srid) -> Result<()> {
        let (wkt, (authority, code)) = (crs::to_wkt(srid)?, crs::label(srid));
        let insert = "INSERT OR IGNORE INTO gpkg_spatial_ref_sys VALUES (?, ?, ?, ?, ?, NULL)";
        let row = params![wkt.split('"').nth(1), srid.0, authority, code, wkt];
        self.0.execute(insert, row).map(drop).map_err(failure)
    }

    /// The rows are numbered in a column named `key`, or with a number after it if they have one of that name.
    pub fn begin(&self, name: &str, key: &str, schema: &Schema, warn: &Warn) -> Result<Layer> {
        let features = Features::new(schema, "GeoPackage", warn)?;
        if features.srid != Srid::UNKNOWN {
            self.add_system(features.srid)?;
        }
        let mut keys =
            std::iter::once(key.to_owned()).chain((2..).map(|number| format!("{key}_{number}")));
        let key = keys.find(|key| {
            !features
                .names
                .iter()
                .any(|name| name.eq_ignore_ascii_case(key))
        });
        let columns = (0..features.names.len())
            .map(|at| format!("c{at}, "))
            .join("");
        let create = format!("CREATE TEMP TABLE geofed_rows ({columns}west, east, south, north)");
        self.0.execute_batch(&create).map_err(failure)?;
        let is_reserved = ["gpkg", "rtree_", "sqlite_", "geofed_"]
            .iter()
            .any(|prefix| name.to_lowercase().starts_with(prefix));
        Ok(Layer {
            name: if is_reserved {
                format!("layer_{name}")
            } else {
                name.into()
            },
            key: key.unwrap_or_default(),
            features,
            extent: Bbox::EMPTY,
        })
    }

    pub fn insert(&self, layer: &mut Layer, batch: &RecordBatch) -> Result<()> {
        let marks = vec!["?"; batch.num_columns() + 4].join(", ");
        let mut insert = self
            .0
            .prepare_cached(&format!("INSERT INTO geofed_rows VALUES ({marks})"))
            .map_err(failure)?;
        let srs = layer.srs();
        layer.features.each(batch, |values, bbox| {
            let corners = [bbox.min_x, bbox.max_x, bbox.min_y, bbox.max_y];
            let stored = values.into_iter().map(|value| match value {
                Value::Null => Ok(Stored::Null),
                Value::Boolean(value) => Ok(Stored::Integer(value.into())),
                Value::Integer(value) => Ok(Stored::Integer(value)),
                Value::Real(value) => Ok(Stored::Real(value)),
                Value::Text(text) => Ok(Stored::Text(text)),
                Value::Bytes(bytes) => Ok(Stored::Blob(bytes.to_vec())),
                Value::Shape(wkb) => {
                    blob(wkb, srs, (!bbox.is_empty()).then_some(corners)).map(Stored::Blob)
                }
            });
            let corners =
                corners.map(|corner| Ok(Some(corner).filter(|_| !bbox.is_empty()).into()));
            let row: Vec<_> = stored.chain(corners).collect::<Result<_>>()?;
            layer.extent = layer.extent.union(&bbox);
            insert
                .execute(params_from_iter(row))
                .map(drop)
                .map_err(failure)
        })
    }

    pub fn end(&self, layer: &Layer) -> Result<()> {
        let Layer {
            name,
            key,
            features,
            extent,
        } = layer;
        let shape_type = features
            .kind()
            .map_or("GEOMETRY".into(), |kind| kind.name().to_uppercase());
        let columns =
            features
                .names
                .iter()
                .zip(&features.types)
                .enumerate()
                .map(|(at, (name, of))| {
                    format!(
                        ", {} {}",
                        quoted(name),
                        if features.geometry == Some(at) {
                            &shape_type
                        } else {
                            type_name(of)
                        }
                    )
                });
        let (table, fields) = (
            quoted(name),
            (0..features.names.len())
                .map(|at| format!(", c{at}"))
                .join(""),
        );
        let mut script = format!(
            "CREATE TABLE {table} ({} INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL{});
             INSERT INTO {table} SELECT rowid{fields} FROM geofed_rows;",
            quoted(key),
            { columns }.join("")
        );
        let corner = |value: f64| (!extent.is_empty()).then_some(value);
        let (kind, srs) = features
            .geometry
            .map_or(("attributes", None), |_| ("features", Some(layer.srs())));
        let contents = "INSERT INTO gpkg_contents (table_name, identifier, data_type, srs_id, min_x, min_y, max_x, max_y)
            VALUES (?1, ?1, ?2, ?3, ?4, ?5, ?6, ?7)";
        let row = params![
            name,
            kind,
            srs,
            corner(extent.min_x),
            corner(extent.min_y),
            corner(extent.max_x),
            corner(extent.max_y)
        ];
        self.0.execute(contents, row).map_err(failure)?;
        if let Some(column) = features.geometry.map(|at| &features.names[at]) {
            // An ordinate is in no shape, in all, or in some.
            let [z, m] = features
                .ordinates()
                .map(|presence| presence.map_or(2, u8::from));
            let geometry = "INSERT INTO gpkg_geometry_columns VALUES (?, ?, ?, ?, ?, ?)";
            self.0
                .execute(geometry, params![name, column, shape_type, srs, z, m])
                .map_err(failure)?;
            let extension = "INSERT INTO gpkg_extensions
                VALUES (?, ?, 'gpkg_rtree_index', 'http://www.geopackage.org/spec/#extension_rtree', 'write-only')";
            self.0.execute(extension, [name, column]).map_err(failure)?;
            script += &index(name, key, column);
        }
        self.0
            .execute_batch(&(script + "DROP TABLE geofed_rows"))
            .map_err(failure)
    }

    pub fn commit(&self) -> Result<()> {
        self.0.execute_batch("COMMIT").map_err(failure)
    }
}

impl Layer {
    fn srs(&self) -> i32 {
        Some(self.features.srid.0 as i32)
            .filter(|code| *code > 0)
            .unwrap_or(-1)
    }
}

fn type_name(of: &DataType) -> &'static str {
    match of {
        DataType::Boolean => "BOOLEAN",
        DataType::Int16 => "SMALLINT",
        DataType::Int32 => "MEDIUMINT",
        DataType::Int64 => "INTEGER",
        DataType::Float32 => "FLOAT",
        DataType::Float64 => "REAL",
        DataType::Binary => "BLOB",
        DataType::Date32 => "DATE",
        DataType::Timestamp(..) => "DATETIME",
        _ => "TEXT",
    }
}

/// The R-tree, and the triggers that the standard prescribes, so that it follows any edit by a GIS.
fn index(table: &str, key: &str, column: &str) -> String {
    let name = |suffix: &str| quoted(&format!("rtree_{table}_{column}{suffix}"));
    let (index, [table, key, shape]) = (name(""), [table, key, column].map(quoted));
    let shaped = format!("(NEW.{shape} NOT NULL AND NOT ST_IsEmpty(NEW.{shape}))");
    let forget = format!("DELETE FROM {index} WHERE id = OLD.{key};");
    let corners =
        ["MinX", "MaxX", "MinY", "MaxY"].map(|corner| format!("ST_{corner}(NEW.{shape})"));
    let enter = format!(
        "INSERT OR REPLACE INTO {index} VALUES (NEW.{key}, {});",
        corners.join(", ")
    );
    let (stays, moves) = (
        format!("UPDATE OF {shape} ON {table} WHEN OLD.{key} = NEW.{key}"),
        format!("UPDATE ON {table} WHEN OLD.{key} != NEW.{key}"),
    );
    let triggers = [
        (
            "_insert",
            format!("INSERT ON {table} WHEN {shaped} BEGIN {enter}"),
        ),
        ("_update1", format!("{stays} AND {shaped} BEGIN {enter}")),
        (
            "_update2",
            format!("{stays} AND NOT {shaped} BEGIN {forget}"),
        ),
        (
            "_update3",
            format!("{moves} AND {shaped} BEGIN {forget} {enter}"),
        ),
        (
            "_update4",
            format!("{moves} AND NOT {shaped} BEGIN {forget}"),
        ),
        ("_delete", format!("DELETE ON {table} BEGIN {forget}")),
    ];
    let triggers =
        triggers.map(|(suffix, body)| format!("CREATE TRIGGER {} AFTER {body} END;", name(suffix)));
    format!(
        "CREATE VIRTUAL TABLE {index} USING rtree(id, minx, maxx, miny, maxy);
         INSERT INTO {index} SELECT rowid, west, east, south, north FROM geofed_rows WHERE west NOT NULL; {}",
        triggers.concat()
    )
}

/// A little-endian header, with an envelope unless the shape is empty, and then ISO WKB.
fn blob(wkb: &[u8], srs: i32, envelope: Option<[f64; 4]>) -> Result<Vec<u8>> {
    let mut blob = vec![b'G', b'P', 0, if envelope.is_some() { 0x03 } else { 0x11 }];
    blob.extend(srs.to_le_bytes());
    blob.extend(envelope.into_iter().flatten().flat_map(f64::to_le_bytes));
    ewkb::write_iso_wkb(wkb, &mut blob).map(|()| blob)
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn failure(cause: rusqlite::Error) -> Error {
    Error::invalid(format_args!("cannot write the GeoPackage: {cause}"))
}

/// An answer as the one layer of a GeoPackage, which is made in a temporary folder.
pub(crate) struct Answer {
    file: GeoPackage,
    layer: Layer,
    path: tempfile::TempPath,
}

impl Answer {
    pub(crate) fn new(name: &str, schema: &Schema, warn: &Warn) -> Result<Self> {
        let path = tempfile::NamedTempFile::new()
            .map_err(Error::invalid)?
            .into_temp_path();
        let file = GeoPackage::create(&path)?;
        let layer = file.begin(name, "fid", schema, warn)?;
        Ok(Self { file, layer, path })
    }
}

impl Encoder for Answer {
    fn write(&mut self, batch: &RecordBatch, _: &mut Bytes) -> Result<(), Fault> {
        Ok(self.file.insert(&mut self.layer, batch)?)
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        self.file
            .end(&self.layer)
            .and_then(|()| self.file.commit())?;
        Ok(std::io::copy(&mut std::fs::File::open(&self.path)?, out).map(drop)?)
    }
}
