//! `/api/v1/catalog`: the sites with their health, and the tables and views as this caller may have them.

use std::time::Duration;

use axum::extract::Extension;
use futures::future::join_all;
use geofed_catalog::{Caller, Catalog, Site};
use geofed_engine::Engine;
use geofed_shared::geometry::tree::Geometry;
use geofed_shared::geometry::web_map::{Placed, WebMap, corners};
use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::protocol::{Column, Table, Travel};
use geofed_shared::serving::compute;
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::quoted;
use serde_json::{Value, json};

use crate::{Json, State};

/// One site that has frozen must not keep the others from being listed.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) async fn list(web: State, Extension(caller): Extension<Caller>) -> Json {
    let (catalog, views) = (web.engine.catalog(), web.engine.views());
    let sites = catalog
        .sites()
        .iter()
        .map(|own| site(&catalog, own, &caller));
    let views = views.iter().map(|name| view(&web.engine, name, &caller));
    let (sites, views) = tokio::join!(join_all(sites), join_all(views));
    Json(json!({ "sites": sites, "views": views }))
}

async fn soon<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(PATIENCE, work).await;
    outcome.unwrap_or_else(|_| Err(Error::unavailable("it does not answer")))
}

async fn site(catalog: &Catalog, site: &Site, caller: &Caller) -> Value {
    let name = site.name().as_str();
    let description = soon(catalog.survey(site.name(), caller)).await;
    let state = match &description {
        Ok(_) => "up",
        Err(error) if error.kind == ErrorKind::PermissionDenied => "refused",
        Err(_) => "down",
    };
    let error = description
        .as_ref()
        .err()
        .map(|error| error.message.clone());
    let (description, mut map) = (description.unwrap_or_default(), WebMap::default());
    let tables = description
        .tables
        .iter()
        .map(|own| table(name, own, &mut map));
    let unreadable = description.unreadable.iter();
    let unreadable =
        unreadable.map(|(table, error)| json!({ "name": table.to_string(), "error": error }));
    json!({
        "name": name,
        "state": state,
        "error": error,
        "tables": compute(|| Value::from_iter(tables)),
        "unreadable": Value::from_iter(unreadable),
    })
}

fn table(site: &str, table: &Table, map: &mut WebMap) -> Value {
    let parts = [
        Some(site),
        table.name.schema.as_deref(),
        Some(&table.name.name),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().map(quoted).collect();
    let columns = table.columns.iter().map(|own| {
        let mut listed = column(
            &own.name,
            own.sql_type(),
            own.shape.as_ref().map(|shape| shape.srid),
        );
        listed["shape_type"] = json!(own.shape.as_ref().map(|shape| &shape.type_name));
        listed["extent"] = json!(extent(table, own, map));
        listed
    });
    let statistics = table.statistics.as_ref();
    json!({
        "name": table.name.to_string(),
        "sql_name": parts.join("."),
        "comment": table.comment,
        "estimated_rows": statistics.map(|own| own.rows as u64),
        "estimated_bytes": statistics.map(|own| own.bytes() as u64),
        "key": table.key,
        "columns": Value::from_iter(columns),
        "policy": policy(table),
    })
}

/// `shape` is that of a column of shapes, with its SRID if it declares one.
fn column(name: &str, of: impl ToString, shape: Option<Option<Srid>>) -> Value {
    let srid = shape.flatten().filter(|srid| *srid != Srid::UNKNOWN);
    json!({
        "name": name,
        "sql_name": quoted(name),
        "type": of.to_string(),
        "is_shape": shape.is_some(),
        "srid": srid.map(|srid| srid.0),
    })
}

/// West, south, east and north in WGS 84. It comes from the statistics, and so tells no more than the
/// policy lets them.
fn extent(table: &Table, column: &Column, map: &mut WebMap) -> Option<[f64; 4]> {
    let cells = &table.statistics.as_ref()?.column(&column.name)?.grid;
    let boxes = cells
        .iter()
        .map(|cell| cell.centers.grow(cell.width / 2.0, cell.height / 2.0));
    let mut all = boxes.reduce(|all, own| all.union(&own))?;
    let srid = column.shape.as_ref()?.srid?;
    if srid == Srid::WGS84 {
        all = all.intersection(&Bbox::new(-360.0, -90.0, 360.0, 90.0));
    }
    match map.place(Geometry::read(&all.to_ewkb(srid)).ok()?, Space::Plane) {
        Placed::OnEarth(part) => Some(corners(part.runs())),
        _ => None,
    }
}

/// With the keys of a policy file.
fn policy(
    Table {
        travel, defences, ..
    }: &Table,
) -> Value {
    let (shapes, grid, functions) = match (travel, defences.blurred_to) {
        (_, Some(grid)) => ("blurred", Some(grid), &[][..]),
        (Travel::Anywhere, _) => ("anywhere", None, &[][..]),
        (Travel::Coordinator { grid }, _) => ("coordinator", Some(*grid), &[][..]),
        (Travel::Nowhere { grid, functions }, _) => ("nowhere", Some(*grid), &functions[..]),
    };
    json!({
        "shapes": shapes,
        "grid": grid,
        "functions": functions,
        "tested_against": defences.tested_against,
        "distances": defences.distances,
        "min_group": defences.min_group,
    })
}

async fn view(engine: &Engine, name: &str, caller: &Caller) -> Value {
    let header = soon(engine.describe_view(name, caller)).await;
    let columns = header
        .iter()
        .flat_map(|header| &header.columns)
        .map(|(name, typing)| {
            let shape = Space::of(&typing.client_type()).map(|_| typing.srid);
            column(name, &typing.of, shape)
        });
    json!({
        "name": name,
        "sql_name": quoted(name),
        "error": header.as_ref().err().map(|error| &error.message),
        "columns": Value::from_iter(columns),
    })
}
