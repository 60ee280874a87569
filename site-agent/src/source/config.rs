//! The `[tables]` of the agent's config file: what a database cannot say about itself.

use std::collections::BTreeMap;

use geofed_shared::protocol::TableName;
use serde::Deserialize;

use super::relation::ShapeType;

/// By `table`, or by `schema.table`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub(crate) struct TablesConfig(BTreeMap<String, TableConfig>);

impl TablesConfig {
    /// A table's entry, and the name that it stands under.
    pub(super) fn find(
        &self,
        table: &TableName,
        default_schema: Option<&str>,
    ) -> Option<(&String, &TableConfig)> {
        table
            .spellings(default_schema)
            .find_map(|name| self.0.get_key_value(&name))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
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
            shape_type: shape_type.transpose()?,
        })
    }
}
