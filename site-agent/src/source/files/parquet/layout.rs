//! Which columns a Parquet table has, and where in its files each lies.

use arrow::datatypes::{DataType, Field};
use geofed_shared::geometry::tree::Kind;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::{Error, Result, crs};
use itertools::Itertools;
use parquet::basic::LogicalType;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{Part, values};
use crate::source::config::{Storage, TableConfig};
use crate::source::files::format::FileColumn;
use crate::source::files::object::Object;
use crate::source::relation::ShapeType;

/// Fields are counted among the file's top-level ones.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Origin {
    /// Values, or WKB.
    Field(usize),
    Wkt(usize),
    Points(usize, usize),
    /// Nested lists of coordinates.
    GeoArrow(usize, Kind),
    /// The key of a folder's name, as in `year=2024`.
    Partition(String),
}

impl Origin {
    pub(super) fn roots(&self) -> Vec<usize> {
        match *self {
            Self::Field(root) | Self::Wkt(root) | Self::GeoArrow(root, _) => vec![root],
            Self::Points(x, y) => vec![x, y],
            Self::Partition(_) => Vec::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct Layout {
    pub(super) columns: Vec<FileColumn>,
    pub(super) origins: Vec<Origin>,
    /// The leaves that bound a column's shapes in the west, south, east and north.
    pub(super) coverings: Vec<Option<[usize; 4]>>,
}

impl Layout {
    fn push(&mut self, column: FileColumn, origin: Origin, covering: Option<[usize; 4]>) {
        self.columns.push(column);
        self.origins.push(origin);
        self.coverings.push(covering);
    }

    pub(super) fn of_copy(columns: &[FileColumn]) -> Self {
        let (mut layout, mut corners) = (Self::default(), columns.len()..);
        for (at, column) in columns.iter().enumerate() {
            let covering = column.shape.as_ref().and_then(|_| corners.next_array());
            layout.push(column.clone(), Origin::Field(at), covering);
        }
        layout
    }

    pub(super) fn of_parts(parts: &[Part], config: &TableConfig) -> Result<Self> {
        let of = |part: &Part| {
            Self::of_part(part, config).map_err(|error| error.context(part.file.name()))
        };
        let (first, others) = parts
            .split_first()
            .ok_or_else(|| Error::not_found("its files are gone"))?;
        let mut layout = of(first)?;
        for part in others {
            let own = of(part)?;
            let terms = |column: &FileColumn| {
                (
                    column.name.clone(),
                    column.data_type.clone(),
                    column.shape.as_ref().map(|shape| shape.srid),
                )
            };
            if !layout
                .columns
                .iter()
                .map(terms)
                .eq(own.columns.iter().map(terms))
                || (&layout.origins, &layout.coverings) != (&own.origins, &own.coverings)
            {
                let (first, other) = (first.file.name(), part.file.name());
                return Err(Error::bad_data(format_args!(
                    "its parts {first} and {other} differ in their columns or their CRS"
                )));
            }
            let shapes = layout.columns.iter_mut().zip(own.columns);
            for (all, own) in shapes.filter_map(|(all, own)| all.shape.as_mut().zip(own.shape)) {
                all.shape_type = all.shape_type.or(own.shape_type);
            }
        }
        let folders = first.file.path.iter().rev().skip(1).rev();
        for (key, _) in folders.filter_map(|folder| folder.split_once('=')) {
            let is_whole = |text: String| {
                text.parse::<i64>()
                    .is_ok_and(|number| number.to_string() == text)
            };
            let are_whole = parts
                .iter()
                .filter_map(|part| partition(&part.file, key))
                .all(is_whole);
            if layout.columns.iter().all(|column| column.name != key) {
                let data_type = if are_whole {
                    DataType::Int64
                } else {
                    DataType::Utf8
                };
                layout.push(
                    FileColumn::value(key, data_type),
                    Origin::Partition(key.into()),
                    None,
                );
            }
        }
        Ok(layout)
    }

    fn of_part(part: &Part, config: &TableConfig) -> Result<Self> {
        let (fields, leaves) = (
            part.metadata.schema().fields(),
            part.metadata.parquet_schema(),
        );
        let pairs = part
            .metadata
            .metadata()
            .file_metadata()
            .key_value_metadata();
        let entry = |key: &str| pairs?.iter().find(|pair| pair.key == key)?.value.as_deref();
        let geo = entry("geo").map(serde_json::from_str::<Value>).transpose();
        let geo = geo
            .map_err(|_| Error::bad_data("its geo metadata is damaged"))?
            .unwrap_or_default();
        let leaf = |path: &[&str]| {
            leaves
                .columns()
                .iter()
                .position(|leaf| leaf.path().parts() == path)
        };
        let coordinate = |root: usize, name: &str| {
            let is_it = |leaf: &usize| {
                leaves.get_column_root_idx(*leaf) == root && leaves.column(*leaf).name() == name
            };
            (0..leaves.num_columns()).find(is_it)
        };

        let (mut layout, mut boxes) = (Self::default(), Vec::new());
        for (root, field) in fields.iter().enumerate() {
            let own = leaf(&[field.name()]).map(|leaf| leaves.column(leaf));
            let logical = own.as_ref().and_then(|leaf| leaf.logical_type_ref());
            let Some(about) = description(field, &geo, logical, &entry) else {
                layout.push(values::column(field), Origin::Field(root), None);
                continue;
            };
            let corners = ["xmin", "ymin", "xmax", "ymax"].map(|corner| {
                let path = about["covering"]["bbox"][corner].as_array()?;
                leaf(&path.iter().filter_map(Value::as_str).collect_vec())
            });
            let mut covering = corners.into_iter().flatten().collect_array();
            boxes.extend(
                covering
                    .iter()
                    .flatten()
                    .map(|leaf| Origin::Field(leaves.get_column_root_idx(*leaf))),
            );
            let encoding = about["encoding"].as_str().unwrap_or("WKB");
            let origin = match Kind::ALL
                .into_iter()
                .find(|kind| kind.name().eq_ignore_ascii_case(encoding))
            {
                Some(kind) => {
                    let ordinates = coordinate(root, "x").zip(coordinate(root, "y"));
                    covering = covering.or(ordinates.map(|(x, y)| [x, y, x, y]));
                    Origin::GeoArrow(root, kind)
                }
                None if encoding == "WKB" => Origin::Field(root),
                None => {
                    return Err(Error::bad_data(format_args!(
                        "the encoding {encoding:.40} is not supported"
                    )));
                }
            };
            let mut column = shapes(field.name(), &about);
            column
                .shape
                .iter_mut()
                .for_each(|shape| shape.is_indexed = covering.is_some() || logical.is_some());
            layout.push(column, origin, covering);
        }
        // The boxes serve the search, and would give away what a policy guards.
        while let Some(at) = layout
            .origins
            .iter()
            .position(|origin| boxes.contains(origin))
        {
            (_, _, _) = (
                layout.columns.remove(at),
                layout.origins.remove(at),
                layout.coverings.remove(at),
            );
        }

        let root = |name: &String| {
            let found = fields.find(name).map(|(root, _)| root);
            found.ok_or_else(|| Error::not_found(format_args!("there is no column {name}")))
        };
        for (name, shape) in &config.shapes {
            let (origin, holders, shape_type) = match &shape.storage {
                Some(Storage::Xy(x, y)) => (
                    Origin::Points(root(x)?, root(y)?),
                    vec![x, y],
                    ShapeType::POINT,
                ),
                Some(Storage::Wkb(column)) => {
                    (Origin::Field(root(column)?), vec![column], ShapeType::ANY)
                }
                Some(Storage::Wkt(column)) => {
                    (Origin::Wkt(root(column)?), vec![column], ShapeType::ANY)
                }
                None => continue,
            };
            let covering = match holders[..] {
                [x, y] => leaf(&[x]).zip(leaf(&[y])).map(|(x, y)| [x, y, x, y]),
                _ => None,
            };
            let mut column = FileColumn::geom(
                (shape_type == ShapeType::POINT).then_some(Srid::UNKNOWN),
                shape_type,
            );
            column.name.clone_from(name);
            for shape in &mut column.shape.iter_mut() {
                (shape.is_indexed, shape.revealed_by) = (
                    covering.is_some(),
                    holders.iter().copied().cloned().collect(),
                );
            }
            match layout.columns.iter().position(|own| holders == [&own.name]) {
                Some(at) => (layout.columns[at], layout.origins[at]) = (column, origin),
                None => layout.push(column, origin, covering),
            }
        }
        Ok(layout)
    }
}

/// What GeoParquet says of a column of shapes, or would say of one that Parquet's own types mark.
fn description<'a>(
    field: &Field,
    geo: &Value,
    logical: Option<&LogicalType>,
    entry: &dyn Fn(&str) -> Option<&'a str>,
) -> Option<Value> {
    let (crs, edges) = match (&geo["columns"][field.name()], logical) {
        (about @ Value::Object(_), _) => return Some(about.clone()),
        (_, Some(LogicalType::Geometry(own))) => (own.crs.as_deref(), "planar"),
        (_, Some(LogicalType::Geography(own))) => (own.crs.as_deref(), "spherical"),
        _ => return None,
    };
    let crs = match crs.unwrap_or("OGC:CRS84") {
        crs if let Some(key) = crs.strip_prefix("projjson:") => entry(key).map(str::to_owned),
        crs => Some(crs.replace("srid:", "EPSG:")),
    };
    Some(json!({"crs": crs, "edges": edges}))
}

fn shapes(name: &str, about: &Value) -> FileColumn {
    // With no `crs` it is WGS 84, and with a null one it is unknown.
    let srid = about
        .get("crs")
        .map_or(Some(Srid::WGS84), crs::identify_json);
    let types = about["geometry_types"].as_array().into_iter().flatten();
    let types = types.map(|own| {
        own.as_str()
            .and_then(ShapeType::parse)
            .unwrap_or(ShapeType::ANY)
    });
    let space = match about["edges"].as_str() {
        None | Some("planar") => Space::Plane,
        Some(_) => Space::Sphere,
    };
    FileColumn {
        name: name.to_owned(),
        data_type: space.data_type(),
        ..FileColumn::geom(
            Some(srid.unwrap_or_default()),
            types.reduce(ShapeType::or).unwrap_or(ShapeType::ANY),
        )
    }
}

/// The value that a file's folders give a key. `None` is NULL.
pub(super) fn partition(file: &Object, key: &str) -> Option<String> {
    let mut folders = file.path.iter().rev().skip(1);
    let value = folders.find_map(|folder| folder.strip_prefix(key)?.strip_prefix('='))?;
    (value != "__HIVE_DEFAULT_PARTITION__")
        .then(|| percent_decode_str(value).decode_utf8_lossy().into())
}
