//! Turns `catalog.toml` into the descriptions that agents would give.

use std::collections::BTreeMap;
use std::sync::Arc;

use geofed_shared::function;
use geofed_shared::geometry::{Bbox, Dimension, GEOMETRY, Srid};
use geofed_shared::protocol::{
    Cell, Column, ColumnStatistics, Description, LIBRARY, SHARE, ShapeColumn, SiteName, Statistics,
    Table, TableName, Travel, Value,
};
use itertools::{Itertools, iproduct};
use serde::Deserialize;

/// The side of the square that the shapes lie in, and of a cell of the statistics.
const EXTENT: u32 = 100;
const CELL: u32 = 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TableEntry {
    rows: f64,
    shapes: Option<String>,
    columns: Vec<ColumnEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ColumnEntry {
    name: String,
    r#type: String,
    indexed: bool,
    distinct: f64,
    bytes: Option<f64>,
    side: f64,
}

pub(crate) fn descriptions() -> BTreeMap<SiteName, Arc<Description>> {
    let sites: BTreeMap<String, BTreeMap<String, TableEntry>> =
        toml::from_str(include_str!("catalog.toml")).unwrap();
    let functions = function::all()
        .iter()
        .filter(|function| function.properties.first_release.is_some());
    let abilities = [LIBRARY, SHARE, "filter", "fetch", "refine"]
        .into_iter()
        .chain(functions.map(|function| function.name));
    let abilities = abilities.map(String::from).collect_vec();
    let describe = |site: &str, tables: BTreeMap<_, _>| Description {
        abilities: abilities[2 * usize::from(site == "first_release")..].to_vec(),
        tables: tables.iter().map(table).collect(),
        ..Description::default()
    };
    let sites = sites.into_iter();
    sites
        .map(|(site, tables)| {
            (
                SiteName::new(&site).unwrap(),
                Arc::new(describe(&site, tables)),
            )
        })
        .collect()
}

fn table((name, entry): (&String, &TableEntry)) -> Table {
    let (grid, functions) = (1.0, Vec::new());
    let statistics = |column| column_statistics(column, entry.rows);
    Table {
        name: TableName::bare(name),
        version: 0,
        is_view: false,
        defences: Default::default(),
        comment: String::new(),
        columns: entry.columns.iter().map(column).collect(),
        key: vec!["id".into()],
        travel: match entry.shapes.as_deref() {
            None => Travel::Anywhere,
            Some("coordinator") => Travel::Coordinator { grid },
            Some("nowhere") => Travel::Nowhere { grid, functions },
            Some(other) => panic!("unknown level {other}"),
        },
        statistics: Some(Statistics {
            rows: entry.rows,
            columns: entry.columns.iter().map(statistics).collect(),
        }),
    }
}

fn dimension(entry: &ColumnEntry) -> Option<Dimension> {
    match entry.r#type.as_str() {
        "POINT" => Some(Dimension::Point),
        "LINESTRING" => Some(Dimension::Line),
        "POLYGON" => Some(Dimension::Area),
        _ => None,
    }
}

fn column(entry: &ColumnEntry) -> Column {
    let shape = dimension(entry).map(|dimension| ShapeColumn {
        srid: Some(Srid::WGS84),
        dimension: Some(dimension),
        single_point: dimension == Dimension::Point,
        type_name: entry.r#type.clone(),
    });
    Column {
        name: entry.name.clone(),
        declared: None,
        data_type: match shape {
            Some(_) => GEOMETRY,
            None => entry.r#type.parse().unwrap(),
        },
        nullable: true,
        shape,
        indexed: entry.indexed,
        stays_at_coordinator: false,
        comment: String::new(),
    }
}

fn column_statistics(entry: &ColumnEntry, rows: f64) -> ColumnStatistics {
    let mut statistics = ColumnStatistics {
        name: entry.name.clone(),
        distinct: entry.distinct,
        mean_bytes: 8.0,
        ..ColumnStatistics::default()
    };
    if dimension(entry).is_some() {
        statistics.mean_bytes = entry.bytes.unwrap_or(25.0);
        let corners = (0..EXTENT).step_by(CELL as usize).map(f64::from);
        let cell = |(x, y)| Cell {
            centers: Bbox::new(x, y, x + f64::from(CELL), y + f64::from(CELL)),
            count: rows / f64::from((EXTENT / CELL).pow(2)),
            width: entry.side,
            height: entry.side,
            bytes: statistics.mean_bytes,
        };
        statistics.grid = iproduct!(corners.clone(), corners).map(cell).collect();
    } else if entry.r#type != "Utf8" {
        statistics.ranks = (0..=10).map(|tenth| f64::from(tenth) / 10.0).collect();
        let quantile = |rank: &f64| Value::Int((rank * entry.distinct) as i64);
        statistics.quantiles = statistics.ranks.iter().map(quantile).collect();
    }
    statistics
}
