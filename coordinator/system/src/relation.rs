//! A table, view or index as the catalog shows it.

use geofed_shared::function::quote_identifier;
use geofed_shared::geometry::{Bbox, Srid};
use geofed_shared::protocol::{Column, ColumnStatistics, SiteName, Table, Travel};
use geofed_shared::types::{Declared, Modifier, ShapeModifier};
use itertools::Itertools;

use crate::{View, oid};

#[derive(Default)]
pub(crate) struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub kind: Kind,
    /// All of them, numbered from 1.
    pub attributes: Vec<Attribute>,
    pub comment: String,
    pub rows: Option<f64>,
}

#[derive(Default)]
pub(crate) enum Kind {
    #[default]
    Table,
    /// With its query, if that is the coordinator's.
    View(Option<String>),
    Index(Index),
}

/// A site tells which columns are a key or are indexed. The index gets the name that PostgreSQL would give it.
pub(crate) struct Index {
    pub table: u32,
    pub table_name: String,
    pub columns: Vec<i16>,
    pub is_primary: bool,
    pub method: &'static str,
}

#[derive(Clone)]
pub(crate) struct Attribute {
    pub number: i16,
    pub name: String,
    pub declared: Declared,
    pub is_required: bool,
    pub comment: String,
    /// Shapes that must stay at their site are no column that a client should try to read.
    pub is_listed: bool,
    pub statistics: Option<Statistics>,
}

#[derive(Clone)]
pub(crate) struct Statistics {
    pub null_fraction: f64,
    pub distinct: f64,
    pub mean_bytes: f64,
    pub extent: Bbox,
}

impl Attribute {
    pub(crate) fn new(number: i16, name: &str, declared: Declared) -> Self {
        Self {
            number,
            name: name.to_owned(),
            declared,
            is_required: false,
            comment: String::new(),
            is_listed: true,
            statistics: None,
        }
    }

    fn of_column(number: i16, column: &Column, table: &Table) -> Self {
        let mut declared = column.sql_type();
        if let (Some(shape), None) = (&column.shape, declared.modifier) {
            let modifier =
                ShapeModifier::new(&shape.type_name, shape.srid.unwrap_or(Srid::UNKNOWN));
            declared.modifier = modifier
                .filter(|modifier| modifier.0 != 0)
                .map(Modifier::Shape);
        }
        let statistics = table
            .statistics
            .as_ref()
            .and_then(|statistics| statistics.column(&column.name));
        Self {
            is_required: !column.nullable,
            comment: column.comment.clone(),
            is_listed: column.shape.is_none() || !matches!(table.travel, Travel::Nowhere { .. }),
            statistics: statistics.map(Statistics::from),
            ..Self::new(number, &column.name, declared)
        }
    }

    /// That of a geometry or geography column.
    pub(crate) fn shape(&self) -> Option<ShapeModifier> {
        self.declared
            .of
            .space()
            .map(|_| match self.declared.modifier {
                Some(Modifier::Shape(shape)) => shape,
                _ => ShapeModifier(0),
            })
    }
}

impl From<&ColumnStatistics> for Statistics {
    fn from(column: &ColumnStatistics) -> Self {
        let cells = column
            .grid
            .iter()
            .map(|cell| cell.centers.grow(cell.width / 2.0, cell.height / 2.0));
        Self {
            null_fraction: column.null_fraction,
            distinct: column.distinct,
            mean_bytes: column.mean_bytes,
            extent: cells.fold(Bbox::EMPTY, |all, cell| all.union(&cell)),
        }
    }
}

impl Relation {
    fn new(schema: &str, name: &str, kind: Kind, attributes: Vec<Attribute>) -> Self {
        Self {
            oid: oid::of_relation(schema, name),
            schema: schema.to_owned(),
            name: name.to_owned(),
            kind,
            attributes,
            ..Self::default()
        }
    }

    /// The table and its indexes. One outside the site's default schema has that schema in its name.
    pub(crate) fn of_table(site: &SiteName, table: &Table) -> Vec<Self> {
        let attributes = (1..=i16::MAX)
            .zip(&table.columns)
            .map(|(number, column)| Attribute::of_column(number, column, table));
        let own = Self {
            comment: table.comment.clone(),
            rows: table.statistics.as_ref().map(|statistics| statistics.rows),
            ..Self::new(
                site.as_str(),
                &table.name.to_string(),
                if table.is_view {
                    Kind::View(None)
                } else {
                    Kind::Table
                },
                attributes.collect(),
            )
        };
        let key = table
            .key
            .iter()
            .filter_map(|name| own.attribute(name))
            .collect_vec();
        let is_indexed = |attribute: &&Attribute| {
            table.columns[attribute.number as usize - 1].indexed
                && table.key.first() != Some(&attribute.name)
        };
        let others = own
            .listed()
            .filter(is_indexed)
            .map(|attribute| own.index(&[attribute], false));
        let mut relations = others
            .chain((!key.is_empty()).then(|| own.index(&key, true)))
            .collect_vec();
        relations.push(own);
        relations
    }

    pub(crate) fn of_view(View { name, sql, columns }: View) -> Self {
        let (schema, name) = name.split_once('.').unwrap_or(("public", &name));
        let attributes = (1..=i16::MAX)
            .zip(columns)
            .map(|(number, (name, declared))| Attribute::new(number, &name, declared));
        Self::new(schema, name, Kind::View(Some(sql)), attributes.collect())
    }

    fn index(&self, columns: &[&Attribute], is_primary: bool) -> Self {
        let name = if is_primary {
            format!("{}_pkey", self.name)
        } else {
            format!("{}_{}_idx", self.name, columns[0].name)
        };
        let index = Index {
            table: self.oid,
            table_name: self.name.clone(),
            columns: columns.iter().map(|column| column.number).collect(),
            is_primary,
            method: if columns[0].shape().is_some() {
                "gist"
            } else {
                "btree"
            },
        };
        let attributes = (1..)
            .zip(columns)
            .map(|(number, column)| Attribute::new(number, &column.name, column.declared.clone()));
        Self {
            oid: oid::of("index", (self.oid, &name)),
            rows: self.rows,
            ..Self::new(
                &self.schema,
                &name,
                Kind::Index(index),
                attributes.collect(),
            )
        }
    }

    pub(crate) fn listed(&self) -> impl Iterator<Item = &Attribute> {
        self.attributes
            .iter()
            .filter(|attribute| attribute.is_listed)
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes
            .iter()
            .find(|attribute| attribute.name == name)
    }

    pub(crate) fn as_index(&self) -> Option<&Index> {
        match &self.kind {
            Kind::Index(index) => Some(index),
            _ => None,
        }
    }

    /// Its size, as its statistics suggest.
    pub(crate) fn bytes(&self) -> f64 {
        let widths = self
            .attributes
            .iter()
            .filter_map(|attribute| Some(attribute.statistics.as_ref()?.mean_bytes));
        self.rows.unwrap_or_default() * widths.sum::<f64>()
    }

    pub(crate) fn column_list(&self) -> String {
        self.attributes
            .iter()
            .map(|attribute| quote_identifier(&attribute.name))
            .join(", ")
    }

    /// The statement that would make it, if it is an index.
    pub(crate) fn index_definition(&self) -> Option<String> {
        let index = self.as_index()?;
        let [name, schema, table] =
            [&self.name, &self.schema, &index.table_name].map(|name| quote_identifier(name));
        let unique = if index.is_primary { "UNIQUE " } else { "" };
        Some(format!(
            "CREATE {unique}INDEX {name} ON {schema}.{table} USING {} ({})",
            index.method,
            self.column_list()
        ))
    }
}
