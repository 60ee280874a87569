//! The rows of `information_schema`.

use geofed_shared::types::{Modifier, Type};

use super::Row;
use crate::relation::{Attribute, Index, Kind, Relation};
use crate::types::TypeEntry;
use crate::{DATABASE, Database, OWNER};

/// The bytes of the longest character, and of the longest text.
const CHARACTER_BYTES: i32 = 4;
const TEXT_BYTES: i32 = 1 << 30;

pub(super) fn rows(table: &str, database: &Database) -> Vec<Row> {
    let relations = database
        .relations()
        .filter(|relation| relation.as_index().is_none());
    let place = |relation: &Relation| row!(table_catalog: DATABASE, table_schema: &*relation.schema, table_name: &*relation.name);
    let key = |(own, index): (&Relation, &Index)| {
        row!(
            constraint_catalog: DATABASE, constraint_schema: &*own.schema, constraint_name: &*own.name,
            table_catalog: DATABASE, table_schema: &*own.schema, table_name: &*index.table_name,
            constraint_type: "PRIMARY KEY", is_deferrable: "NO", initially_deferred: "NO", enforced: "YES",
        )
    };
    match table {
        "schemata" => database.schemas().map(|(_, name)| row!(catalog_name: DATABASE, schema_name: name, schema_owner: OWNER)).collect(),
        "tables" => relations
            .map(|relation| {
                let kind = if matches!(relation.kind, Kind::Table) { "BASE TABLE" } else { "VIEW" };
                [place(relation), row!(table_type: kind, is_insertable_into: "NO", is_typed: "NO")].concat()
            })
            .collect(),
        "views" => relations
            .filter_map(|relation| match &relation.kind {
                Kind::View(sql) => Some([place(relation), row!(view_definition: sql.clone(), check_option: "NONE", is_updatable: "NO", is_insertable_into: "NO")].concat()),
                _ => None,
            })
            .collect(),
        "columns" => relations.flat_map(|relation| relation.listed().map(move |attribute| [place(relation), column(attribute)].concat())).collect(),
        "table_constraints" => database.primary_keys().map(key).collect(),
        "key_column_usage" | "constraint_column_usage" => database
            .primary_keys()
            .flat_map(|found @ (own, _)| own.attributes.iter().map(move |part| [key(found), row!(column_name: &*part.name, ordinal_position: part.number)].concat()))
            .collect(),
        _ => Vec::new(),
    }
}

fn column(attribute: &Attribute) -> Row {
    let (entry, of, modifier) = (
        TypeEntry::of_declared(&attribute.declared),
        attribute.declared.of.base(),
        attribute.declared.modifier,
    );
    let size = match (of, modifier) {
        (Type::Varchar | Type::Bpchar, Some(Modifier::Length(length))) => {
            row!(character_maximum_length: length, character_octet_length: length * CHARACTER_BYTES)
        }
        (Type::Text | Type::Varchar | Type::Bpchar, _) => row!(character_octet_length: TEXT_BYTES),
        (Type::Numeric, Some(Modifier::Digits { precision, scale })) => {
            row!(numeric_precision: precision, numeric_precision_radix: 10, numeric_scale: scale)
        }
        (Type::Numeric, _) => row!(numeric_precision_radix: 10),
        (Type::Float4, _) => {
            row!(numeric_precision: f32::MANTISSA_DIGITS, numeric_precision_radix: 2)
        }
        (Type::Float8, _) => {
            row!(numeric_precision: f64::MANTISSA_DIGITS, numeric_precision_radix: 2)
        }
        _ if of.is_integer() => {
            row!(numeric_precision: 8 * entry.length, numeric_precision_radix: 2, numeric_scale: 0)
        }
        (Type::Date, _) => row!(datetime_precision: 0),
        (
            Type::Time | Type::Timestamp | Type::TimestampTz | Type::Interval,
            Some(Modifier::Precision(decimals)),
        ) => row!(datetime_precision: decimals),
        (Type::Time | Type::Timestamp | Type::TimestampTz | Type::Interval, _) => {
            row!(datetime_precision: 6)
        }
        _ => Vec::new(),
    };
    let data_type = match entry.schema() {
        _ if entry.element != 0 => "ARRAY".into(),
        "pg_catalog" => entry.format(None),
        _ => "USER-DEFINED".into(),
    };
    let rest = row!(
        column_name: &*attribute.name, ordinal_position: attribute.number, is_nullable: if attribute.is_required { "NO" } else { "YES" },
        data_type: data_type, udt_catalog: DATABASE, udt_schema: entry.schema(), udt_name: &*entry.name, dtd_identifier: attribute.number.to_string(),
        is_self_referencing: "NO", is_identity: "NO", identity_cycle: "NO", is_generated: "NEVER", is_updatable: "NO",
    );
    [size, rest].concat()
}
