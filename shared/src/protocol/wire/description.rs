//! A site's description on the wire.

use super::value::{decode_type, decode_value, encode_type, encode_value};
use super::{malformed, required, unknown};
use crate::geometry::{Bbox, Dimension, Srid};
use crate::protocol::v1::column_statistics::Entry;
use crate::protocol::v1::travel::Level;
use crate::protocol::{
    Cell, Column, ColumnStatistics, Defences, Description, ShapeColumn, Statistics, Table,
    TableName, Travel, Value, v1,
};
use crate::types::Type;
use crate::{Error, Result};

fn each<T, U>(items: Vec<T>, convert: impl Fn(T) -> Result<U>) -> Result<Vec<U>> {
    items.into_iter().map(convert).collect()
}

impl From<TableName> for v1::TableName {
    fn from(TableName { schema, name }: TableName) -> Self {
        Self { schema, name }
    }
}

impl From<v1::TableName> for TableName {
    fn from(v1::TableName { schema, name }: v1::TableName) -> Self {
        Self { schema, name }
    }
}

impl TryFrom<Description> for v1::Description {
    type Error = Error;

    fn try_from(description: Description) -> Result<Self> {
        Ok(Self {
            abilities: description.abilities,
            default_schema: description.default_schema,
            tables: each(description.tables, encode_table)?,
            unreadable: each(description.unreadable, |(name, reason)| {
                Ok(v1::description::Unreadable {
                    name: Some(name.into()),
                    reason,
                })
            })?,
            statistics_pending: description.statistics_pending,
            fingerprint: description.fingerprint,
        })
    }
}

impl TryFrom<v1::Description> for Description {
    type Error = Error;

    /// A table that only a later version can read is unreadable, and does not hide the others.
    fn try_from(description: v1::Description) -> Result<Self> {
        let mut unreadable = each(description.unreadable, |table| {
            Ok((required(table.name, "a table's name")?.into(), table.reason))
        })?;
        let mut tables = Vec::new();
        for mut table in description.tables {
            let name = TableName::from(required(table.name.take(), "a table's name")?);
            match decode_table(name.clone(), table) {
                Ok(table) => tables.push(table),
                Err(error) => unreadable.push((name, error.message)),
            }
        }
        Ok(Self {
            abilities: description.abilities,
            default_schema: description.default_schema,
            tables,
            unreadable,
            statistics_pending: description.statistics_pending,
            fingerprint: description.fingerprint,
        })
    }
}

fn encode_table(table: Table) -> Result<v1::SiteTable> {
    let (level, grid, functions) = match table.travel {
        Travel::Anywhere => (Level::Anywhere, 0.0, Vec::new()),
        Travel::Coordinator { grid } => (Level::Coordinator, grid, Vec::new()),
        Travel::Nowhere { grid, functions } => (Level::Nowhere, grid, functions),
    };
    let statistics = table.statistics.map(|Statistics { rows, columns }| {
        each(columns, encode_statistics).map(|columns| v1::TableStatistics { rows, columns })
    });
    Ok(v1::SiteTable {
        name: Some(table.name.into()),
        version: table.version,
        columns: each(table.columns, encode_column)?,
        key: table.key,
        travel: Some(v1::Travel {
            level: level.into(),
            grid,
            functions,
        }),
        defences: (table.defences != Defences::default()).then(|| v1::Defences {
            lists_tests: table.defences.tested_against.is_some(),
            tested_against: table.defences.tested_against.unwrap_or_default(),
            distances: table.defences.distances,
            blurred_to: table.defences.blurred_to,
            min_group: table.defences.min_group,
        }),
        statistics: statistics.transpose()?,
        is_view: table.is_view,
        comment: table.comment,
    })
}

fn decode_table(name: TableName, table: v1::SiteTable) -> Result<Table> {
    let travel = required(table.travel, "a table's travel")?;
    let grid = travel.grid;
    let travel = match travel.level() {
        Level::Unspecified => return Err(unknown("a table's travel")),
        Level::Anywhere => Travel::Anywhere,
        _ if !(grid > 0.0 && grid.is_finite()) => return Err(malformed("a table's grid")),
        Level::Coordinator => Travel::Coordinator { grid },
        Level::Nowhere => Travel::Nowhere {
            grid,
            functions: travel.functions,
        },
    };
    let statistics = table
        .statistics
        .map(|v1::TableStatistics { rows, columns }| {
            each(columns, decode_statistics).map(|columns| Statistics { rows, columns })
        });
    let defences = table.defences.unwrap_or_default();
    Ok(Table {
        defences: Defences {
            tested_against: defences.lists_tests.then_some(defences.tested_against),
            distances: defences.distances,
            blurred_to: defences.blurred_to,
            min_group: defences.min_group,
        },
        name,
        version: table.version,
        columns: each(table.columns, decode_column)?,
        key: table.key,
        travel,
        statistics: statistics.transpose()?,
        is_view: table.is_view,
        comment: table.comment,
    })
}

fn encode_column(column: Column) -> Result<v1::SiteColumn> {
    Ok(v1::SiteColumn {
        name: column.name,
        r#type: Some(encode_type(&column.data_type)?),
        nullable: column.nullable,
        shape: column.shape.map(|shape| v1::ShapeColumn {
            srid: shape.srid.map(|srid| srid.0),
            dimension: shape.dimension.map(|dimension| match dimension {
                Dimension::Point => 0,
                Dimension::Line => 1,
                Dimension::Area => 2,
            }),
            single_point: shape.single_point,
            type_name: shape.type_name,
        }),
        indexed: column.indexed,
        stays_at_coordinator: column.stays_at_coordinator,
        comment: column.comment,
        sql_type: column.declared.as_ref().map(ToString::to_string),
        labels: match column.declared.map(|declared| declared.of) {
            Some(Type::Enum(labels)) => labels.to_vec(),
            _ => Vec::new(),
        },
    })
}

fn decode_column(column: v1::SiteColumn) -> Result<Column> {
    // A later release may name types that this one does not know.
    let named = column.sql_type.and_then(|name| name.parse().ok());
    Ok(Column {
        declared: if column.labels.is_empty() {
            named
        } else {
            Some(Type::Enum(column.labels.into()).into())
        },
        name: column.name,
        data_type: decode_type(column.r#type)?,
        nullable: column.nullable,
        shape: column.shape.map(|shape| ShapeColumn {
            srid: shape.srid.map(Srid),
            dimension: match shape.dimension {
                Some(0) => Some(Dimension::Point),
                Some(1) => Some(Dimension::Line),
                Some(2) => Some(Dimension::Area),
                _ => None,
            },
            single_point: shape.single_point,
            type_name: shape.type_name,
        }),
        indexed: column.indexed,
        stays_at_coordinator: column.stays_at_coordinator,
        comment: column.comment,
    })
}

fn encode_statistics(column: ColumnStatistics) -> Result<v1::ColumnStatistics> {
    let entry = |(value, fraction): (Value, f64)| {
        Ok(Entry {
            value: Some(encode_value(&value)?),
            fraction,
        })
    };
    let cell = |cell: &Cell| {
        let centers = cell.centers.rounded_outward();
        v1::GridCell {
            min_x: centers.min_x as f32,
            min_y: centers.min_y as f32,
            max_x: centers.max_x as f32,
            max_y: centers.max_y as f32,
            count: cell.count as f32,
            width: cell.width as f32,
            height: cell.height as f32,
            bytes: cell.bytes as f32,
        }
    };
    Ok(v1::ColumnStatistics {
        name: column.name,
        null_fraction: column.null_fraction,
        distinct: column.distinct,
        mean_bytes: column.mean_bytes,
        common: each(column.common, entry)?,
        quantiles: each(
            column.quantiles.into_iter().zip(column.ranks).collect(),
            entry,
        )?,
        grid: column.grid.iter().map(cell).collect(),
    })
}

fn decode_statistics(column: v1::ColumnStatistics) -> Result<ColumnStatistics> {
    let entry =
        |Entry { value, fraction }| Ok((decode_value(required(value, "a value")?)?, fraction));
    let cell = |cell: &v1::GridCell| Cell {
        centers: Bbox::new(
            cell.min_x.into(),
            cell.min_y.into(),
            cell.max_x.into(),
            cell.max_y.into(),
        ),
        count: cell.count.into(),
        width: cell.width.into(),
        height: cell.height.into(),
        bytes: cell.bytes.into(),
    };
    let (quantiles, ranks) = each(column.quantiles, entry)?.into_iter().unzip();
    Ok(ColumnStatistics {
        name: column.name,
        null_fraction: column.null_fraction,
        distinct: column.distinct,
        mean_bytes: column.mean_bytes,
        common: each(column.common, entry)?,
        quantiles,
        ranks,
        grid: column.grid.iter().map(cell).collect(),
    })
}
