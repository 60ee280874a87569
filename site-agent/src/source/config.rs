//! The `[tables]` of the agent's config file: what a source cannot say about itself.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, TimeUnit};
use geofed_shared::protocol::TableName;
use geofed_shared::serving::suggestion;
use serde::Deserialize;

use super::Catalog;
use super::files::CsvConfig;
use super::relation::ShapeType;

/// By `table`, or by `schema.table`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub(crate) struct TablesConfig {
    tables: BTreeMap<String, TableConfig>,
    /// For the tables that have no entry.
    #[serde(skip)]
    pub(super) others: TableConfig,
}

impl TablesConfig {
    /// The name that a table's entry stands under.
    fn key(&self, table: &TableName, default_schema: Option<&str>) -> Option<String> {
        let mut spellings = table.spellings(default_schema);
        spellings.find(|name| self.tables.contains_key(name))
    }

    pub(super) fn of(&self, table: &TableName, default_schema: Option<&str>) -> TableConfig {
        let key = self.key(table, default_schema);
        key.map_or(&self.others, |key| &self.tables[&key]).clone()
    }

    /// Lists as unreadable each table that has an entry, and is not in the catalog.
    pub(super) fn report_unmatched(&self, catalog: &mut Catalog) {
        let default_schema = catalog.default_schema.as_deref();
        let used = catalog
            .names()
            .filter_map(|name| self.key(name, default_schema));
        let used: Vec<_> = used.collect();
        let names: Vec<_> = catalog.names().map(ToString::to_string).collect();
        for name in self.tables.keys().filter(|name| !used.contains(name)) {
            let hint = suggestion(name, names.iter().map(String::as_str));
            let table = match (name.split_once('.'), default_schema) {
                (Some((schema, table)), Some(default)) => TableName {
                    schema: (schema != default).then(|| schema.into()),
                    name: table.into(),
                },
                _ => TableName::bare(name),
            };
            let reason = format!(
                "the config names it, but the source has no such table that the agent may read{hint}"
            );
            catalog.unreadable.push((table, reason));
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TableConfig {
    /// Columns that are unique and never NULL, for a view or a table that declares none.
    pub key: Option<Vec<String>>,
    pub types: BTreeMap<String, ValueType>,
    /// By the name of the shape column that analysts see.
    pub shapes: BTreeMap<String, ShapeConfig>,
    /// That of the text in a CSV file or a shapefile.
    pub encoding: Option<String>,
    pub csv: CsvConfig,
}

/// What to read a column as, in place of its declared type.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ValueType {
    Boolean,
    Integer,
    Float,
    Text,
    Date,
    Timestamp,
}

impl ValueType {
    pub(super) fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Text => DataType::Utf8,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        }
    }
}

/// What becomes of a shape with circular arcs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Curves {
    #[default]
    Refuse,
    Lines,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "ShapeKeys")]
pub(super) struct ShapeConfig {
    /// `None` for a column that the database knows as geometry.
    pub storage: Option<Storage>,
    /// The columns of the least x, least y, greatest x and greatest y.
    pub box_columns: Option<[String; 4]>,
    pub srid: Option<u32>,
    pub shape_type: Option<ShapeType>,
    /// For its quadtree: the most entries worth reading to spare one range scan.
    pub seek_cost: Option<u32>,
    pub curves: Curves,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Storage {
    Xy(String, String),
    Wkb(String),
    Wkt(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ShapeKeys {
    x: Option<String>,
    y: Option<String>,
    wkb: Option<String>,
    wkt: Option<String>,
    #[serde(rename = "box")]
    box_columns: Option<[String; 4]>,
    srid: Option<u32>,
    #[serde(rename = "type")]
    shape_type: Option<String>,
    seek_cost: Option<u32>,
    #[serde(default)]
    curves: Curves,
}

impl TryFrom<ShapeKeys> for ShapeConfig {
    type Error = String;

    fn try_from(keys: ShapeKeys) -> Result<Self, String> {
        let storage = match (keys.x, keys.y, keys.wkb, keys.wkt) {
            (None, None, None, None) => None,
            (Some(x), Some(y), None, None) => Some(Storage::Xy(x, y)),
            (None, None, Some(column), None) => Some(Storage::Wkb(column)),
            (None, None, None, Some(column)) => Some(Storage::Wkt(column)),
            _ => {
                return Err(
                    "a shape is stored one way: give `x` and `y`, or `wkb`, or `wkt`".into(),
                );
            }
        };
        let shape_type = keys.shape_type.map(|name| {
            ShapeType::parse(&name).ok_or(format!(
                "unknown type `{name}`: expected point, linestring, polygon, one of these after \
                 `multi`, geometrycollection or geometry"
            ))
        });
        Ok(Self {
            storage,
            box_columns: keys.box_columns,
            srid: keys.srid,
            seek_cost: keys.seek_cost,
            curves: keys.curves,
            shape_type: shape_type.transpose()?,
        })
    }
}
