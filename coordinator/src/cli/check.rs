//! `geofed check`: goes to each site as a query would, and says what stands in the way.

use std::io::{self, Write};
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use geofed_shared::protocol::client::Session;
use geofed_shared::protocol::{
    Column, Defences, Description, Expr, Filter, Output, Request, Selection, Table,
};
use geofed_shared::serving::printable;
use geofed_shared::{Error, ErrorKind, Result};

use super::{Sites, Stop};
use geofed_catalog::{Caller, Catalog, Site, StreamOptions};
use geofed_cluster::worker::Host;
use geofed_server::Coordinator;
use geofed_shared::serving::count;

const PATIENCE: Duration = Duration::from_secs(30);

pub(super) async fn run(sites: Sites) -> Result<(), Stop> {
    // Building it checks the config's relations.
    let coordinator = Coordinator::new(&sites.load_some()?)?;
    let catalog = &coordinator.catalog();
    let reports = join_all(catalog.sites().iter().map(async |site| {
        let report = tokio::time::timeout(PATIENCE, examine(catalog, site)).await;
        report.unwrap_or_else(|_| {
            Err(site.name().blame(Error::unavailable(format_args!(
                "no answer in {PATIENCE:?}"
            ))))
        })
    }));
    let (mut out, mut failed) = (io::stdout(), 0);
    for report in reports.await {
        let lines = report.unwrap_or_else(|error| {
            failed += 1;
            vec![format!("FAILED   {error}")]
        });
        lines
            .iter()
            .try_for_each(|line| writeln!(out, "{}", printable(line)))?;
    }
    if failed > 0 {
        let sites = catalog.sites().len();
        return Err(Error::unavailable(format_args!("{failed} of {sites} sites failed")).into());
    }
    // Only a warning, since queries run without them.
    for (worker, state) in coordinator.engine().cluster().survey().await {
        let line = state.map_or_else(
            |error| format!("warning  {error}"),
            |_| format!("ok       worker {worker}"),
        );
        writeln!(out, "{}", printable(&line))?;
    }
    // Only a warning, since a policy may show a view's tables to named analysts alone.
    for fault in coordinator.view_faults(&Caller::anonymous()).await {
        writeln!(
            out,
            "warning  {}",
            printable(fault.lines().next().unwrap_or_default())
        )?;
    }
    Ok(())
}

async fn examine(catalog: &Catalog, site: &Site) -> Result<Vec<String>> {
    let (name, caller) = (site.name(), Caller::anonymous());
    let description = match catalog.refresh(name, &caller).await {
        Err(error) if error.kind == ErrorKind::PermissionDenied => {
            return Ok(vec![
                format!(
                    "ok       site {name}: it answers, and takes this coordinator's credentials"
                ),
                format!("warning  {error}; its tables were not checked"),
            ]);
        }
        described => described?,
    };
    // An agent can describe from memory while its database is down.
    let mut tables = description.tables.iter();
    if let Some(table) = tables.find(|table| table.defences == Defences::default()) {
        match read_a_row(&site.open(&caller, StreamOptions::default()), table).await {
            // A cap or a quota is no fault.
            Err(error) if error.kind != ErrorKind::LimitExceeded => return Err(name.blame(error)),
            _ => {}
        }
    }
    let reach = match (site.replicas(), site.link()) {
        (None, _) => "embedded".to_owned(),
        (Some(replicas), link) => format!(
            "{}, {:.1} ms round trip, {:.0} Mbit/s",
            count(replicas, "replica"),
            link.round_trip.as_secs_f64() * 1e3,
            link.bytes_per_second * 8e-6
        ),
    };
    let summary = format!(
        "ok       site {name}: {}, {reach}",
        count(description.tables.len(), "table")
    );
    let warnings = warnings(&description)
        .into_iter()
        .map(|warning| format!("warning  site {name}: {warning}"));
    Ok(std::iter::once(summary).chain(warnings).collect())
}

async fn read_a_row(session: &Session, table: &Table) -> Result<()> {
    let selection = Selection {
        table: table.name.clone(),
        version: table.version,
        condition: None,
        oids: None,
    };
    let output = Output {
        columns: vec![Expr::Oid(0)],
        limit: Some(1),
        ..Output::default()
    };
    let replies = session.request(Request::Filter(Filter {
        selection,
        probes: None,
        output,
    }));
    replies.try_collect::<Vec<_>>().await.map(drop)
}

fn warnings(description: &Description) -> Vec<String> {
    let mut warnings = Vec::new();
    if description.tables.is_empty() {
        warnings.push("it shows no table to a caller who names no analyst".to_owned());
    }
    for table in &description.tables {
        for Column {
            name,
            shape,
            indexed,
            ..
        } in &table.columns
        {
            if shape.is_some() && !indexed {
                warnings.push(format!(
                    "table {}: column {name} has no spatial index, so each query scans it",
                    table.name
                ));
            }
        }
    }
    warnings.extend(
        description
            .unreadable
            .iter()
            .map(|(table, reason)| format!("table {table}: {reason}")),
    );
    warnings
}
