//! Joins what the database reports and what the config adds into the tables that a site offers.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use geofed_shared::geometry::{GEOMETRY, Space, Srid};
use geofed_shared::protocol::{Column, ShapeColumn, Table, TableName, Travel};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::config::{Curves, ShapeConfig, Storage, TableConfig, ValueType};
use super::relation::{
    Encoding, NearSearch, Relation, RelationKind, Relations, ShapeType, StoredColumn, StoredShape,
};
use super::sql::{BoxColumns, Dialect, IntegerKey, Operand};
use super::{Catalog, Definition, TablesConfig};
use crate::source::quadtree::{self, Quadtree};

#[derive(Debug)]
pub(crate) struct StoredTable {
    pub table: Table,
    pub relation: Relation,
    pub shapes: Vec<ShapeDefinition>,
}

#[derive(Debug)]
pub(crate) struct ShapeDefinition {
    pub name: String,
    pub space: Space,
    pub stored: StoredShape,
    /// The stored column that holds it, or its x and y.
    pub holders: Vec<String>,
    pub curves: Curves,
    box_columns: Vec<String>,
}

/// A table that its config does not fit is listed as unreadable, and hides no other. `file` is the
/// database's name in a folder. That names its only table, or else is the schema of its tables.
pub(crate) fn catalog(
    relations: Relations,
    config: &TablesConfig,
    dialect: &'static dyn Dialect,
    file: Option<&TableName>,
) -> Catalog {
    let Relations {
        default_schema,
        readable,
        mut unreadable,
        comments,
    } = relations;
    let mut comments = comments
        .into_iter()
        .into_group_map_by(|[schema, table, ..]| TableName {
            schema: Some(schema.clone())
                .filter(|schema| !schema.is_empty() && Some(schema) != default_schema.as_ref()),
            name: table.clone(),
        });
    unreadable.retain(|(name, _)| !quadtree::is_side_table(name));
    let (side_tables, readable): (Vec<_>, Vec<_>) = readable
        .into_iter()
        .partition(|relation| quadtree::is_side_table(&relation.name));
    let side_tables = side_tables
        .into_iter()
        .map(|relation| relation.name)
        .collect();

    let is_alone = readable.len() + unreadable.len() == 1;
    let offered = |own: &TableName| match file {
        None => own.clone(),
        Some(file) if is_alone => file.clone(),
        Some(file) => TableName {
            schema: Some(file.to_string()),
            name: own.name.clone(),
        },
    };
    unreadable
        .iter_mut()
        .for_each(|(name, _)| *name = offered(name));

    let mut tables = Vec::new();
    for relation in readable {
        let (name, comments) = (offered(&relation.name), comments.remove(&relation.name));
        let config = config.of(&name, default_schema.as_deref());
        match StoredTable::new(relation, &config, dialect, &side_tables) {
            Ok(mut stored) => {
                stored.table.name = name;
                annotate(&mut stored.table, comments.unwrap_or_default());
                tables.push(Arc::new(stored.define()));
            }
            Err(error) => unreadable.push((name, error.context("its config does not fit").message)),
        }
    }
    let mut catalog = Catalog {
        default_schema,
        tables,
        unreadable,
    };
    if file.is_none() {
        config.report_unmatched(&mut catalog);
    }
    catalog
}

fn annotate(table: &mut Table, comments: Vec<[String; 4]>) {
    for [.., name, comment] in comments {
        match table.columns.iter_mut().find(|column| column.name == name) {
            Some(column) => column.comment = comment,
            None if name.is_empty() => table.comment = comment,
            None => {}
        }
    }
}

impl StoredTable {
    fn new(
        mut relation: Relation,
        config: &TableConfig,
        dialect: &'static dyn Dialect,
        side_tables: &HashSet<TableName>,
    ) -> Result<Self> {
        if let Some(key) = &config.key {
            key.iter()
                .try_for_each(|name| relation.column(name).map(drop))?;
            relation.key.clone_from(key);
        }
        for (name, value_type) in &config.types {
            relation.column(name)?;
            let columns = relation.columns.iter_mut();
            columns
                .filter(|column| column.name == *name)
                .for_each(|column| retype(column, *value_type, dialect));
        }
        if let (None, [key]) = (&relation.row_id, relation.key.as_slice()) {
            relation.row_id = IntegerKey::of(relation.column(key)?).map(|key| Arc::new(key) as _);
        }

        let native = relation
            .columns
            .iter()
            .filter(|column| column.shape.is_some());
        let mut names: Vec<_> = native.map(|column| &column.name).collect();
        let added: Vec<_> = config
            .shapes
            .keys()
            .filter(|name| !names.contains(name))
            .collect();
        names.extend(added);
        let mut shapes = Vec::new();
        for name in names {
            let config = config.shapes.get(name).cloned().unwrap_or_default();
            let shape = ShapeDefinition::new(name, &config, &relation);
            let mut shape = shape.map_err(|error| error.context(format_args!("shape {name}")))?;
            if let Some(index) = Quadtree::find(
                &relation,
                &shape,
                side_tables,
                config.seek_cost.map_or(quadtree::SEEK_COST, f64::from),
            ) {
                shape.stored.filters.push(Arc::new(index));
            }
            shapes.push(shape);
        }

        let columns = columns(&relation, &shapes);
        let mut hasher = DefaultHasher::new();
        (
            format!("{columns:?}{config:?}"),
            &relation.key,
            &relation.stamp,
        )
            .hash(&mut hasher);
        let table = Table {
            name: relation.name.clone(),
            version: hasher.finish(),
            columns,
            key: if config.key.is_some() || relation.key_is_required() {
                relation.key.clone()
            } else {
                Vec::new()
            },
            travel: Travel::Anywhere,
            defences: Default::default(),
            statistics: None,
            is_view: relation.kind == RelationKind::View,
            comment: String::new(),
        };
        Ok(Self {
            table,
            relation,
            shapes,
        })
    }

    pub(crate) fn shape(&self, name: &str) -> Result<&ShapeDefinition> {
        let shape = self.shapes.iter().find(|shape| shape.name == name);
        shape.ok_or_else(|| Error::not_found(format!("there is no shape column {name}")))
    }

    fn define(self) -> Definition {
        let revealing = self.shapes.iter().map(|shape| {
            let columns = shape.holders.iter().chain(&shape.box_columns);
            let others = columns.filter(|name| **name != shape.name);
            (shape.name.clone(), others.cloned().collect())
        });
        Definition {
            table: self.table.clone(),
            finds_by_oid: self.relation.row_id.is_some(),
            revealing: revealing.collect(),
            stored: Some(Arc::new(self)),
        }
    }
}

impl ShapeDefinition {
    fn new(name: &str, config: &ShapeConfig, relation: &Relation) -> Result<Self> {
        let plain = |encoding, shape_type, srid| StoredShape {
            encoding,
            srid,
            shape_type,
            header: None,
            filters: Vec::new(),
        };
        let (holders, mut stored) = match &config.storage {
            Some(Storage::Xy(x, y)) => (
                vec![x.as_str(), y],
                plain(Encoding::Xy, ShapeType::POINT, Some(Srid::UNKNOWN)),
            ),
            Some(Storage::Wkb(column)) => (
                vec![column.as_str()],
                plain(Encoding::Wkb, ShapeType::ANY, None),
            ),
            Some(Storage::Wkt(column)) => (
                vec![column.as_str()],
                plain(Encoding::Wkt, ShapeType::ANY, None),
            ),
            None => match relation
                .column(name)
                .ok()
                .and_then(|column| column.shape.clone())
            {
                Some(stored) => (vec![name], stored),
                None => {
                    return Err(Error::invalid(
                        "the database has no geometry column of that name: give `x` and `y`, or `wkb`, or `wkt`",
                    ));
                }
            },
        };
        let holding: Vec<_> = holders
            .iter()
            .map(|name| relation.column(name))
            .collect::<Result<_>>()?;
        if config.storage.is_some() && holding.iter().any(|column| column.shape.is_some()) {
            return Err(Error::invalid("its column is a geometry column already"));
        }
        if relation.column(name).is_ok() && holders != [name] {
            return Err(Error::invalid("another column has that name"));
        }
        match (stored.srid, config.srid.map(Srid)) {
            (Some(own), Some(srid)) if own != Srid::UNKNOWN && own != srid => {
                return Err(Error::invalid(format!(
                    "the database declares SRID {own}, not {srid}"
                )));
            }
            (own, srid) => stored.srid = srid.or(own),
        }
        stored.shape_type = config.shape_type.unwrap_or(stored.shape_type);
        // The box of an arc is larger than that of its segments.
        stored.header.take_if(|_| config.curves == Curves::Lines);

        let corners = match (&config.box_columns, holding.as_slice()) {
            (Some(names), _) => names
                .iter()
                .map(|name| relation.column(name))
                .collect::<Result<_>>()?,
            (None, &[x, y]) => vec![x, y, x, y],
            (None, _) => Vec::new(),
        };
        stored
            .filters
            .extend(BoxColumns::of(&corners).map(|filter| Arc::new(filter) as _));
        let native = holding.iter().find(|column| column.shape.is_some());
        Ok(Self {
            name: name.into(),
            space: native
                .and_then(|column| Space::of(&column.data_type))
                .unwrap_or(Space::Plane),
            stored,
            holders: holders.into_iter().map(String::from).collect(),
            curves: config.curves,
            box_columns: config.box_columns.iter().flatten().cloned().collect(),
        })
    }

    pub(super) fn near_search(&self) -> Option<&dyn NearSearch> {
        self.stored
            .filters
            .iter()
            .find_map(|filter| filter.near_search())
    }

    fn column(&self, relation: &Relation) -> Column {
        let StoredShape {
            srid,
            shape_type,
            ref filters,
            ..
        } = self.stored;
        let mut holding = relation
            .columns
            .iter()
            .filter(|column| self.holders.contains(&column.name));
        Column {
            name: self.name.clone(),
            data_type: self.space.data_type(),
            declared: holding
                .clone()
                .find(|column| column.shape.is_some() && self.curves == Curves::Refuse)
                .and_then(|column| column.sql_type.clone()),
            nullable: holding.any(|column| column.nullable || column.data_type != GEOMETRY),
            shape: Some(ShapeColumn {
                srid,
                dimension: shape_type.dimension(),
                single_point: shape_type == ShapeType::POINT,
                type_name: shape_type.name().into(),
            }),
            indexed: filters.iter().any(|filter| filter.is_index()),
            stays_at_coordinator: false,
            comment: String::new(),
        }
    }
}

/// A shape takes the place of the WKB or WKT column that holds it. Points from x and y come last.
fn columns(relation: &Relation, shapes: &[ShapeDefinition]) -> Vec<Column> {
    let mut columns = Vec::new();
    for stored in &relation.columns {
        let before = columns.len();
        let held = shapes
            .iter()
            .filter(|shape| shape.holders == [stored.name.as_str()]);
        columns.extend(held.map(|shape| shape.column(relation)));
        if columns.len() == before {
            columns.push(Column {
                name: stored.name.clone(),
                data_type: stored.data_type.clone(),
                declared: stored.sql_type.clone(),
                nullable: stored.nullable,
                shape: None,
                indexed: stored.indexed,
                stays_at_coordinator: false,
                comment: String::new(),
            });
        }
    }
    columns.extend(
        shapes
            .iter()
            .filter(|shape| shape.holders.len() > 1)
            .map(|shape| shape.column(relation)),
    );
    columns
}

/// The value is parsed from its text, so the database can no longer compare it.
fn retype(column: &mut StoredColumn, value_type: ValueType, dialect: &dyn Dialect) {
    column.data_type = value_type.data_type();
    (column.read, column.sql_type) = (dialect.as_text(&column.sql), None);
    (column.operand, column.shape, column.indexed) = (Operand::default(), None, false);
}
