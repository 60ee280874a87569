//! Catalog browsing. A site is a catalog, so that a tool's `catalog.schema.table` is a name that
//! queries accept. The coordinator's views lie in no catalog and no schema.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::error::FlightError;
use arrow_flight::sql::{Command, CommandGetPrimaryKeys};
use geofed_shared::{Error, Result};

use super::sql_info::{SQL_INFO, TYPE_INFO};
use crate::listing::{Entry, Listing};

/// `None` if the command needs no listing; otherwise the one site that it is about, if any.
pub(super) fn scope(command: &Command) -> Option<Option<&str>> {
    match command {
        Command::CommandGetCatalogs(_) => Some(None),
        Command::CommandGetDbSchemas(command) => Some(command.catalog.as_deref()),
        Command::CommandGetTables(command) => Some(command.catalog.as_deref()),
        Command::CommandGetPrimaryKeys(command) => Some(command.catalog.as_deref()),
        _ => None,
    }
}

pub(super) fn answer(command: Command, listing: &Listing) -> Result<RecordBatch> {
    let at_sites = || {
        listing
            .entries
            .iter()
            .filter(|entry| !entry.table.site.is_empty())
    };
    let built: Result<_, FlightError> = match command {
        Command::CommandGetCatalogs(command) => {
            let mut builder = command.into_builder();
            let sites: BTreeSet<_> = at_sites().map(|entry| &entry.table.site).collect();
            sites.into_iter().for_each(|site| builder.append(site));
            builder.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let mut builder = command.into_builder();
            let schemas: BTreeSet<_> = at_sites()
                .map(|entry| (&entry.table.site, &entry.database_schema))
                .collect();
            schemas
                .into_iter()
                .for_each(|(site, schema)| builder.append(site, schema));
            builder.build()
        }
        Command::CommandGetTables(command) => {
            let mut builder = command.into_builder();
            let appended = listing.entries.iter().try_for_each(|entry| {
                let kind = if entry.table.site.is_empty() {
                    "VIEW"
                } else {
                    "TABLE"
                };
                builder.append(
                    &entry.table.site,
                    &entry.database_schema,
                    &entry.table.name,
                    kind,
                    &with_type_names(entry),
                )
            });
            appended.and_then(|()| builder.build())
        }
        Command::CommandGetTableTypes(command) => {
            let mut builder = command.into_builder();
            builder.append("TABLE");
            builder.append("VIEW");
            builder.build()
        }
        Command::CommandGetSqlInfo(command) => command
            .into_builder(SQL_INFO.as_ref().map_err(Clone::clone)?)
            .build(),
        Command::CommandGetXdbcTypeInfo(command) => command
            .into_builder(TYPE_INFO.as_ref().map_err(Clone::clone)?)
            .build(),
        Command::CommandGetPrimaryKeys(command) => return primary_key(&command, listing),
        Command::CommandGetImportedKeys(_)
        | Command::CommandGetExportedKeys(_)
        | Command::CommandGetCrossReference(_) => {
            return Ok(no_foreign_keys());
        }
        other => {
            return Err(Error::unsupported(format_args!(
                "geofed does not answer {}",
                other.type_url()
            )));
        }
    };
    built.map_err(Error::invalid)
}

fn with_type_names(entry: &Entry) -> Schema {
    let fields = entry
        .columns
        .fields()
        .iter()
        .zip(&entry.table.columns)
        .map(|(field, column)| {
            let mut field = field.as_ref().clone();
            field.metadata_mut().insert(
                "ARROW:FLIGHT:SQL:TYPE_NAME".to_owned(),
                column.sql_type.clone(),
            );
            field
        });
    Schema::new(fields.collect::<Vec<_>>())
}

fn primary_key(wanted: &CommandGetPrimaryKeys, listing: &Listing) -> Result<RecordBatch> {
    let tables = listing.entries.iter().filter(|entry| {
        entry.table.name == wanted.table
            && wanted
                .db_schema
                .as_ref()
                .is_none_or(|schema| *schema == entry.database_schema)
    });
    let rows: Vec<(&Entry, (i32, &String))> = tables
        .flat_map(|entry| {
            (1..)
                .zip(&entry.table.key)
                .map(move |column| (entry, column))
        })
        .collect();
    let of_table = |text: fn(&Entry) -> &String| -> ArrayRef {
        Arc::new(StringArray::from_iter_values(
            rows.iter().map(|(entry, _)| text(entry)),
        ))
    };
    let columns = StringArray::from_iter_values(rows.iter().map(|(_, (_, column))| column));
    let positions = Int32Array::from_iter_values(rows.iter().map(|(_, (position, _))| *position));
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("catalog_name", of_table(|entry| &entry.table.site), true),
        (
            "db_schema_name",
            of_table(|entry| &entry.database_schema),
            true,
        ),
        ("table_name", of_table(|entry| &entry.table.name), false),
        ("column_name", Arc::new(columns), false),
        (
            "key_name",
            Arc::new(StringArray::new_null(rows.len())),
            true,
        ),
        ("key_sequence", Arc::new(positions), false),
    ])?)
}

fn no_foreign_keys() -> RecordBatch {
    let text = |name: String, nullable| Field::new(name, DataType::Utf8, nullable);
    let parts = [
        ("catalog", true),
        ("db_schema", true),
        ("table", false),
        ("column", false),
    ];
    let mut fields = Vec::new();
    for end in ["pk", "fk"] {
        fields.extend(parts.map(|(part, nullable)| text(format!("{end}_{part}_name"), nullable)));
    }
    fields.push(Field::new("key_sequence", DataType::Int32, false));
    fields.extend(["fk", "pk"].map(|end| text(format!("{end}_key_name"), true)));
    fields.extend(
        ["update_rule", "delete_rule"].map(|name| Field::new(name, DataType::UInt8, false)),
    );
    RecordBatch::new_empty(Arc::new(Schema::new(fields)))
}
