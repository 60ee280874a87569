//! `geofed-agent index`, the only command that writes to a database.

use std::sync::Arc;

use geofed_shared::protocol::TableName;
use geofed_shared::serving::{printable, suggestion};
use geofed_shared::{Error, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use itertools::Itertools;

use crate::Config;
use crate::source::database::Purpose;
use crate::source::quadtree::{
    BuildCounts, Builder, Names, Summary, Watched, drop_index, is_side_table,
};
use crate::source::stored::{self, ShapeDefinition, StoredTable};
use crate::source::{self, Catalog, Definition};

/// Build a spatial index for a table that has none, in side tables of its own database
#[derive(Clone, Debug, clap::Args)]
pub struct IndexCommand {
    /// The table, as TABLE or SCHEMA.TABLE
    table: String,

    /// The shape column, if the table has several
    #[arg(long, value_name = "NAME")]
    column: Option<String>,

    /// Fold the rows that have changed into the index
    #[arg(long, conflicts_with = "drop")]
    refresh: bool,

    /// Remove the index, its side tables and its triggers
    #[arg(long)]
    drop: bool,
}

impl IndexCommand {
    /// Gives what it did, to be printed. It blocks.
    pub fn run(&self, config: &Config) -> Result<String> {
        let database = source::database(&config.location()?)?;
        let (dialect, mut connection) = (database.dialect(), database.connect(Purpose::Writing)?);
        let relations = connection.relations()?;
        let side_tables = relations
            .readable
            .iter()
            .map(|relation| relation.name.clone())
            .filter(is_side_table)
            .collect_vec();
        let catalog = stored::catalog(relations, &config.tables, dialect, None);
        let table = self.find_table(&catalog)?.stored()?;
        let (relation, shape) = (&table.relation, self.find_shape(table)?);
        let subject = printable(&format!("{}.{}", relation.name, shape.name)).into_owned();
        let existing = Names::existing(relation, &shape.name, &side_tables);
        if existing.is_empty() && (self.drop || self.refresh) {
            return Err(Error::not_found(format!("{subject} has no quadtree")));
        }
        if self.drop {
            existing
                .iter()
                .try_for_each(|names| drop_index(names, dialect, connection.as_mut()))?;
            return Ok(format!("Dropped the quadtree of {subject}."));
        }

        let watched = &Watched::new(relation, shape)?;
        let style = ProgressStyle::with_template("{msg:20} {wide_bar} {human_pos} rows, {elapsed}")
            .map_err(Error::internal)?;
        let progress = &ProgressBar::no_length()
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        // An index that may have missed a change is built anew.
        let summary = self
            .refresh
            .then(|| Summary::read(watched, dialect, connection.as_mut()).ok())
            .flatten();
        let mut builder = Builder {
            connection: connection.as_mut(),
            dialect,
            relation,
            shape,
            watched,
            progress,
        };
        let (verb, BuildCounts { rows, unreadable }) = match summary {
            Some(summary) => ("Refreshed", builder.refresh(&summary)?),
            None => {
                existing
                    .iter()
                    .try_for_each(|names| drop_index(names, dialect, builder.connection))?;
                let built = builder.build().inspect_err(|_| {
                    // What stays if this fails too is never searched, and `--drop` removes it.
                    drop(builder.connection.execute("ROLLBACK"));
                    drop(drop_index(&watched.names, dialect, builder.connection));
                });
                ("Built", built?)
            }
        };
        let mut report = format!(
            "{verb} the quadtree of {subject} from {rows} rows, in the tables {}.",
            watched.names.bare("*")
        );
        if unreadable > 0 {
            report += &format!(
                "\nThe shapes of {unreadable} rows cannot be read. A query that meets one names its key."
            );
        }
        Ok(report)
    }

    fn find_table<'a>(&self, catalog: &'a Catalog) -> Result<&'a Arc<Definition>> {
        let is_meant = |name: &TableName| {
            name.spellings(catalog.default_schema.as_deref())
                .contains(&self.table)
        };
        if let Some((name, reason)) = catalog.unreadable.iter().find(|(name, _)| is_meant(name)) {
            return Err(Error::invalid(format!("table {name}: {reason}")));
        }
        catalog
            .tables
            .iter()
            .find(|table| is_meant(&table.table.name))
            .ok_or_else(|| {
                let names = catalog
                    .tables
                    .iter()
                    .map(|table| table.table.name.to_string())
                    .collect_vec();
                Error::not_found(format!(
                    "there is no table {}{}",
                    self.table,
                    suggestion(&self.table, names.iter().map(String::as_str))
                ))
            })
    }

    fn find_shape<'a>(&self, table: &'a StoredTable) -> Result<&'a ShapeDefinition> {
        let found = match (&self.column, table.shapes.as_slice()) {
            (Some(name), _) => table.shape(name),
            (None, [shape]) => Ok(shape),
            (None, []) => Err(Error::invalid(
                "it has no shape: say in a config file which columns hold one, and give that with --config",
            )),
            (None, shapes) => Err(Error::invalid(format!(
                "choose one of its shapes with --column: {}",
                shapes.iter().map(|shape| &shape.name).join(", ")
            ))),
        };
        found.map_err(|error| error.context(format_args!("table {}", table.table.name)))
    }
}
