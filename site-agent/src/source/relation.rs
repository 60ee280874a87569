//! A table or view as its database reports it, with the SQL that reaches each part of it.
//!
//! All such SQL calls the table `t`.

use std::borrow::Cow;
use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::DataType;

use geofed_shared::geometry::{Bbox, Dimension, Srid};
use geofed_shared::protocol::{Oid, TableName};
use geofed_shared::serving::suggestion;
use geofed_shared::types::Declared;
use geofed_shared::{Error, Result};

use super::database::{Connection, Row};
use super::sql::{Operand, Select};

#[derive(Debug, Default)]
pub(crate) struct Relations {
    pub default_schema: Option<String>,
    pub readable: Vec<Relation>,
    pub unreadable: Vec<(TableName, String)>,
    /// Each after the schema, table and column that it is on. The schema and the column may be empty.
    pub comments: Vec<[String; 4]>,
}

#[derive(Debug)]
pub(crate) struct Relation {
    pub name: TableName,
    /// The quoted schema and a dot, or nothing.
    pub qualifier: String,
    /// Qualified and quoted.
    pub sql: String,
    pub kind: RelationKind,
    pub columns: Vec<StoredColumn>,
    /// Empty if no columns are declared unique. Only SQLite lets a primary key hold NULL.
    pub key: Vec<String>,
    pub row_id: Option<Arc<dyn RowId>>,
    /// Differs whenever the definition does.
    pub stamp: String,
}

impl Relation {
    pub(crate) fn key_is_required(&self) -> bool {
        self.key
            .iter()
            .all(|name| self.column(name).is_ok_and(|column| !column.nullable))
    }

    pub(crate) fn column(&self, name: &str) -> Result<&StoredColumn> {
        self.columns
            .iter()
            .find(|column| column.name == name)
            .ok_or_else(|| {
                let hint = suggestion(name, self.columns.iter().map(|column| column.name.as_str()));
                Error::not_found(format!("there is no column {name}{hint}"))
            })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RelationKind {
    Table,
    /// A table whose rows lie in other tables, which can be attached to it whole.
    Parent,
    /// Anything whose rows are computed or come from elsewhere.
    View,
}

#[derive(Debug)]
pub(crate) struct StoredColumn {
    pub name: String,
    /// As in `t."name"`.
    pub sql: String,
    /// The type, as the database spells it.
    pub declared: String,
    /// What to select for its value.
    pub read: String,
    pub data_type: DataType,
    /// PostgreSQL's name for its type, if that says more than `data_type`.
    pub sql_type: Option<Declared>,
    /// What to select for every digit of a `numeric` that is read as a float.
    pub exact: String,
    pub nullable: bool,
    /// Whether a B-tree begins with it.
    pub indexed: bool,
    pub operand: Operand,
    pub shape: Option<StoredShape>,
}

#[derive(Clone, Debug)]
pub(crate) struct StoredShape {
    pub encoding: Encoding,
    /// `None` if rows carry their own.
    pub srid: Option<Srid>,
    pub shape_type: ShapeType,
    pub header: Option<Header>,
    /// A read by boxes applies them all.
    pub filters: Vec<Arc<dyn BoxFilter>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Encoding {
    /// Two columns of numbers.
    Xy,
    /// WKB or EWKB, in bytes or in hexadecimal text.
    Wkb,
    Wkt,
    /// A database's own format for any shape.
    Native(Unpack),
    /// Its own format for a point. The function appends it as EWKB, given the column's SRID.
    Point(fn(&[u8], Srid, &mut Vec<u8>) -> Result<()>),
}

/// Takes a blob and its column's SRID, and gives the shape's WKB and its SRID.
pub(crate) type Unpack = fn(&[u8], Srid) -> Result<(Cow<'_, [u8]>, Srid)>;

/// SQL for what the database can tell of a shape without sending it.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    /// The EWKB of a small shape with the same box, rounded outward.
    pub outline: String,
    /// The EWKB of its `ST_Envelope`. Unlike the others, this loads the shape.
    pub envelope: String,
    pub size: String,
}

/// The type that a column declares for its shapes, in upper case and without Z or M.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShapeType(usize);

impl ShapeType {
    /// By their codes in WKB.
    const NAMES: [&str; 8] = [
        "GEOMETRY",
        "POINT",
        "LINESTRING",
        "POLYGON",
        "MULTIPOINT",
        "MULTILINESTRING",
        "MULTIPOLYGON",
        "GEOMETRYCOLLECTION",
    ];
    pub(crate) const ANY: Self = Self(0);
    pub(crate) const POINT: Self = Self(1);

    pub(crate) fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_uppercase();
        let name = name.trim_end_matches(['Z', 'M', ' ']);
        Self::NAMES
            .iter()
            .position(|known| *known == name)
            .map(Self)
    }

    /// Curves and surfaces count as anything, and are refused row by row.
    pub(crate) fn from_code(code: u32) -> Self {
        Self(if code < 8 { code as usize } else { 0 })
    }

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self.0]
    }

    pub(crate) fn dimension(self) -> Option<Dimension> {
        match self.0 {
            1 | 4 => Some(Dimension::Point),
            2 | 5 => Some(Dimension::Line),
            3 | 6 => Some(Dimension::Area),
            _ => None,
        }
    }

    /// The narrowest type that admits both.
    pub(crate) fn or(self, other: Self) -> Self {
        match self.dimension() {
            _ if self == other => self,
            Some(own) if other.dimension() == Some(own) => Self(self.0.max(other.0)),
            _ => Self::ANY,
        }
    }

    /// Whether what the planner concludes from this type holds for a shape of that one. Files
    /// often mix polygons and multipolygons, which does no harm.
    pub(crate) fn admits(self, shape: Self) -> bool {
        self == shape
            || self != Self::POINT
                && self
                    .dimension()
                    .is_none_or(|own| shape.dimension() == Some(own))
    }
}

/// Names each row of a table by a number that holds within a snapshot.
pub(crate) trait RowId: Debug + Send + Sync {
    fn fields(&self) -> Vec<String>;

    /// Of a row that begins with the [`fields`](Self::fields).
    fn oid(&self, row: &dyn Row) -> Result<Oid>;

    fn narrow(&self, oids: &[Oid], select: &mut Select);

    /// The most oids for one statement.
    fn oids_at_once(&self, with_shapes: bool) -> usize;

    /// Conditions that cut a scan into stretches which can run side by side, or none.
    fn stretches(&self, _with_shapes: bool) -> Vec<String> {
        Vec::new()
    }
}

/// Lets the database skip rows by their boxes.
pub(crate) trait BoxFilter: Debug + Send + Sync {
    /// Whether it spares the database a scan.
    fn is_index(&self) -> bool;

    /// Keeps at least the rows of [`Access::Boxes`](super::Access::Boxes). There is a box, and none is empty.
    fn narrow(
        &self,
        boxes: &[Bbox],
        within: bool,
        select: &mut Select,
        connection: &mut dyn Connection,
    ) -> Result<()>;

    /// The search for `boxes` in parts that share no row, or none if it cannot be cut.
    fn bands(&self, _boxes: &[Bbox], _cuts: &[f32]) -> Vec<Band> {
        Vec::new()
    }

    fn near_search(&self) -> Option<&dyn NearSearch> {
        None
    }
}

/// The rows between two cuts, and what is left of a search's boxes there.
#[derive(Clone)]
pub(crate) struct Band {
    pub condition: String,
    pub boxes: Vec<Bbox>,
}

pub(crate) trait NearSearch {
    /// Keeps, of the rows that `select` has so far, those of [`Access::Near`](super::Access::Near).
    fn narrow_to_near(&self, points: &[(f64, f64)], count: u32, select: &mut Select);
}
