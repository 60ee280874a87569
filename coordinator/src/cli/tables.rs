//! `geofed tables`, and the shell's `\d`.

use std::io::{self, Write};

use geofed_shared::protocol::v1::{ListTablesResponse, ListedTable, ResultColumn};
use indicatif::HumanCount;
use itertools::Itertools;

use super::client::Target;
use super::output::Grid;
use super::{Stop, complain};
use geofed_shared::protocol::SiteName;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Only this site's
    #[arg(value_name = "SITE")]
    only: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub(super) async fn run(Arguments { only, target }: Arguments) -> Result<(), Stop> {
    let only = only.as_deref().map(SiteName::new).transpose()?;
    let listing = target
        .connect()
        .await?
        .tables(only.as_ref().map_or("", SiteName::as_str))
        .await?;
    print_all(&listing)?;
    match listing
        .faults
        .iter()
        .filter(|fault| fault.table.is_empty() && !fault.is_refusal)
        .count()
    {
        0 => Ok(()),
        _ => Err(
            geofed_shared::Error::unavailable("the list lacks the sites that did not answer")
                .into(),
        ),
    }
}

pub(super) fn print_all(listing: &ListTablesResponse) -> io::Result<()> {
    let mut grid = Grid::new([("table", false), ("about rows", true), ("columns", false)]);
    for table in &listing.tables {
        let rows = table
            .estimated_rows
            .map(|rows| HumanCount(rows).to_string());
        let columns = table
            .columns
            .iter()
            .map(|column| format!("{} {}", column.name, type_name(column)));
        grid.push([
            table.sql_name.as_str(),
            &rows.unwrap_or_default(),
            &{ columns }.join(", "),
        ]);
    }
    grid.flush(&mut io::stdout())?;
    listing
        .faults
        .iter()
        .for_each(|fault| complain("warning", &fault.message));
    io::stdout().flush()
}

pub(super) fn print_one(table: &ListedTable) -> io::Result<()> {
    let mut grid = Grid::new([("column", false), ("type", false), ("key", false)]);
    for column in &table.columns {
        let key = if table.key.contains(&column.name) {
            "yes"
        } else {
            ""
        };
        grid.push([column.name.as_str(), &type_name(column), key]);
    }
    grid.flush(&mut io::stdout())
}

fn type_name(column: &ResultColumn) -> String {
    match (column.shape_type.as_str(), column.srid) {
        ("" | "Geometry", 0) => column.sql_type.clone(),
        (shape, 0) => format!("{}({shape})", column.sql_type),
        ("", srid) => format!("{}(Geometry,{srid})", column.sql_type),
        (shape, srid) => format!("{}({shape},{srid})", column.sql_type),
    }
}
