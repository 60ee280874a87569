//! The rows of `pg_catalog`.

use geofed_shared::function::{Body, Volatility};
use geofed_shared::types::Datum;
use itertools::Itertools;

use super::Row;
use crate::function::{self, PROCEDURES, Procedure};
use crate::oid::{self, OWNER, PG_CLASS, PG_PROC};
use crate::relation::{Attribute, Index, Kind, Relation};
use crate::types::{self, TypeEntry, packed_modifier};
use crate::{DATABASE, Database};

const ACCESS_METHODS: [(u32, &str, &str); 3] =
    [(2, "heap", "t"), (403, "btree", "i"), (783, "gist", "i")];
const TABLESPACE: u32 = 1663;
const LANGUAGE: u32 = 12;
const UTF8: i32 = 6;
const PAGE_BYTES: f64 = 8192.0;

pub(super) fn rows(table: &str, database: &Database) -> Vec<Row> {
    let (relations, catalog) = (database.relations(), oid::of_schema("pg_catalog"));
    let attributes = database.relations().flat_map(|relation| {
        relation
            .listed()
            .map(move |attribute| (relation, attribute))
    });
    match table {
        "pg_am" => ACCESS_METHODS.map(|(oid, name, kind)| row!(oid: oid, amname: name, amtype: kind)).into(),
        "pg_attribute" => attributes.map(attribute).collect(),
        "pg_class" => {
            let indexed: std::collections::HashSet<_> = database.indexes().map(|(_, index)| index.table).collect();
            relations.map(|relation| class(relation, indexed.contains(&relation.oid))).collect()
        }
        "pg_collation" => [(100, "default", "d"), (950, "C", "c"), (951, "POSIX", "c")]
            .map(|(oid, name, provider)| row!(oid: oid, collname: name, collnamespace: catalog, collowner: OWNER, collprovider: provider, collisdeterministic: true, collencoding: -1))
            .into(),
        "pg_constraint" => database.primary_keys().map(constraint).collect(),
        "pg_database" => vec![row!(
            oid: oid::of("database", DATABASE), datname: DATABASE, datdba: OWNER, encoding: UTF8, datlocprovider: "c", datallowconn: true,
            datconnlimit: -1, dattablespace: TABLESPACE, datcollate: "C.UTF-8", datctype: "C.UTF-8",
        )],
        "pg_description" => {
            let of_columns = attributes.map(|(relation, attribute)| (relation.oid, PG_CLASS, attribute.number, &*attribute.comment));
            let of_functions = PROCEDURES.iter().map(|procedure| (procedure.oid, PG_PROC, 0, procedure.function.properties.doc));
            let all = relations.map(|relation| (relation.oid, PG_CLASS, 0, &*relation.comment)).chain(of_columns).chain(of_functions);
            all.filter(|(.., text)| !text.is_empty())
                .map(|(oid, class, number, text)| row!(objoid: oid, classoid: class, objsubid: number, description: text))
                .collect()
        }
        "pg_extension" => vec![row!(oid: oid::of("extension", "postgis"), extname: "postgis", extowner: OWNER, extnamespace: oid::of_schema("public"), extversion: "3.3.2")],
        "pg_index" => database.indexes().map(index).collect(),
        "pg_indexes" => database.indexes()
            .map(|(own, index)| row!(schemaname: &*own.schema, tablename: &*index.table_name, indexname: &*own.name, indexdef: own.index_definition()))
            .collect(),
        "pg_language" => vec![row!(oid: LANGUAGE, lanname: "internal", lanowner: OWNER)],
        "pg_namespace" => database.schemas().map(|(oid, name)| row!(oid: oid, nspname: name, nspowner: OWNER)).collect(),
        "pg_proc" => PROCEDURES.iter().map(procedure).collect(),
        "pg_roles" => database.roles()
            .map(|(oid, name)| row!(
                oid: oid, rolname: name, rolsuper: false, rolinherit: true, rolcreaterole: false, rolcreatedb: false,
                rolcanlogin: name == database.settings.user, rolreplication: false, rolconnlimit: -1, rolbypassrls: false,
            ))
            .collect(),
        "pg_settings" => database.settings.all().map(|(name, value)| row!(name: name, setting: value)).collect(),
        "pg_stats" => attributes.filter_map(statistics).collect(),
        "pg_tables" => relations.filter(|relation| matches!(relation.kind, Kind::Table))
            .map(|table| row!(
                schemaname: &*table.schema, tablename: &*table.name, tableowner: crate::OWNER, hasrules: false, hastriggers: false, rowsecurity: false,
                hasindexes: database.indexes().any(|(_, index)| index.table == table.oid),
            ))
            .collect(),
        "pg_tablespace" => vec![row!(oid: TABLESPACE, spcname: "pg_default", spcowner: OWNER)],
        "pg_type" => types::ALL.iter().map(data_type).collect(),
        "pg_user" => {
            let name = &*database.settings.user;
            vec![row!(usename: name, usesysid: oid::of_role(name), usecreatedb: false, usesuper: false, userepl: false, usebypassrls: false)]
        }
        "pg_views" => relations
            .filter_map(|view| match &view.kind {
                Kind::View(sql) => Some(row!(schemaname: &*view.schema, viewname: &*view.name, viewowner: crate::OWNER, definition: sql.clone())),
                _ => None,
            })
            .collect(),
        _ => Vec::new(),
    }
}

fn class(relation: &Relation, has_index: bool) -> Row {
    let (kind, method) = match &relation.kind {
        Kind::Table => ("r", "heap"),
        Kind::View(_) => ("v", ""),
        Kind::Index(index) => ("i", index.method),
    };
    row!(
        oid: relation.oid, relname: &*relation.name, relnamespace: oid::of_schema(&relation.schema), relowner: OWNER,
        relam: ACCESS_METHODS.iter().find(|(_, name, _)| *name == method).map_or(0, |(oid, ..)| *oid),
        relpages: (relation.bytes() / PAGE_BYTES).ceil() as i32, reltuples: f64::from(relation.rows.map_or(-1.0, f64::round) as f32),
        relhasindex: has_index, relpersistence: "p", relkind: kind, relnatts: relation.attributes.len(), relispopulated: true,
        relreplident: if kind == "r" { "d" } else { "n" },
    )
}

fn attribute((relation, attribute): (&Relation, &Attribute)) -> Row {
    let of = TypeEntry::of_declared(&attribute.declared);
    row!(
        attrelid: relation.oid, attname: &*attribute.name, atttypid: of.oid, attstattarget: -1, attlen: of.length, attnum: attribute.number,
        attndims: i32::from(of.element != 0), attcacheoff: -1, atttypmod: packed_modifier(&attribute.declared), attbyval: is_by_value(of),
        attalign: of.alignment, attstorage: of.storage, attnotnull: attribute.is_required, attislocal: true, attcollation: of.collation,
    )
}

fn statistics((relation, attribute): (&Relation, &Attribute)) -> Option<Row> {
    let (statistics, single) = (attribute.statistics.as_ref()?, |value: f64| {
        f64::from(value as f32)
    });
    Some(row!(
        schemaname: &*relation.schema, tablename: &*relation.name, attname: &*attribute.name, inherited: false,
        null_frac: single(statistics.null_fraction), avg_width: statistics.mean_bytes as i32, n_distinct: single(statistics.distinct.round()),
    ))
}

fn index((own, index): (&Relation, &Index)) -> Row {
    let (count, zeros) = (index.columns.len(), || {
        index.columns.iter().map(|_| 0).collect::<Datum>()
    });
    row!(
        indexrelid: own.oid, indrelid: index.table, indnatts: count, indnkeyatts: count, indisunique: index.is_primary, indisprimary: index.is_primary,
        indimmediate: true, indisvalid: true, indisready: true, indislive: true, indkey: index.columns.iter().copied().collect::<Datum>(),
        indcollation: zeros(), indclass: zeros(), indoption: zeros(),
    )
}

fn constraint((own, index): (&Relation, &Index)) -> Row {
    row!(
        oid: oid::of("constraint", own.oid), conname: &*own.name, connamespace: oid::of_schema(&own.schema), contype: "p", convalidated: true,
        conrelid: index.table, conindid: own.oid, confupdtype: " ", confdeltype: " ", confmatchtype: " ", conislocal: true, connoinherit: true,
        conkey: index.columns.iter().copied().collect::<Datum>(),
    )
}

fn is_by_value(of: &TypeEntry) -> bool {
    (1..=8).contains(&of.length)
}

fn data_type(of: &TypeEntry) -> Row {
    row!(
        oid: of.oid, typname: &*of.name, typnamespace: oid::of_schema(of.schema()), typowner: OWNER, typlen: of.length, typbyval: is_by_value(of),
        typtype: of.kind, typcategory: of.category, typispreferred: of.is_preferred, typisdefined: true, typdelim: of.delimiter, typelem: of.element,
        typarray: of.array, typinput: function::input_oid(of), typalign: of.alignment, typstorage: of.storage, typtypmod: -1, typcollation: of.collation,
    )
}

fn procedure(procedure @ &Procedure { oid, function }: &Procedure) -> Row {
    let (signature, parameters) = (&function.signature, &function.signature.parameters);
    let names = parameters
        .iter()
        .map(|parameter| parameter.name.as_deref().unwrap_or_default())
        .collect_vec();
    row!(
        oid: oid, proname: function.name, pronamespace: oid::of_schema(procedure.schema()), proowner: OWNER, prolang: LANGUAGE, procost: 1.0,
        prokind: match function.body {
            Body::Aggregate(_) => "a",
            Body::Window | Body::Partition(_) => "w",
            _ => "f",
        },
        proisstrict: (0..parameters.len()).all(|at| function.is_strict_in(at)), proretset: signature.returns_set,
        provolatile: match function.properties.volatility {
            Volatility::Immutable => "i",
            Volatility::Stable => "s",
            Volatility::Volatile => "v",
        },
        proparallel: "s", pronargs: parameters.len(), pronargdefaults: parameters.iter().filter(|parameter| parameter.default.is_some()).count(),
        prorettype: TypeEntry::of_formal(&signature.returns).oid,
        proargtypes: parameters.iter().map(|parameter| TypeEntry::of_formal(&parameter.formal).oid).collect::<Datum>(),
        proargnames: names.iter().any(|name| !name.is_empty()).then(|| names.iter().copied().collect::<Datum>()), prosrc: function.name,
    )
}
