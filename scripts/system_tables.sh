#!/usr/bin/env bash
# Writes the layout of the system tables, and the list of types, from PostgreSQL 15 with PostGIS.
# The arguments are those of psql, and name a database that has the extension.
set -euo pipefail
cd "$(dirname "$0")/../coordinator/system/src"

psql -XAt "$@" >tables/layouts.txt <<'SQL'
SELECT concat_ws('|', nspname, relname, CASE WHEN c.oid < 10000 THEN c.oid::int ELSE 0 END, relkind, string_agg(attname || ' ' || CASE
    WHEN base IN ('xid', 'regtype') THEN 'oid'
    WHEN base = 'char' THEN '"char"'
    WHEN base ~ '^_?(bool|bytea|char|name|int[248]|oid|text|varchar|float[48]|timestamptz|regproc|int2vector|oidvector)$' THEN base
    WHEN base LIKE '\_%' THEN '_text'
    ELSE 'text' END || CASE WHEN attnotnull THEN '!' ELSE '' END, ',' ORDER BY attnum))
FROM pg_class c
JOIN pg_namespace n ON n.oid = relnamespace
JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
JOIN pg_type t ON t.oid = atttypid,
LATERAL (SELECT typname FROM pg_type WHERE oid = coalesce(nullif(t.typbasetype, 0), t.oid)) b(base)
WHERE nspname = 'pg_catalog' AND (relkind = 'r' OR relname ~ '^pg_(indexes|matviews|policies|roles|rules|sequences|settings|stats|tables|user|views)$')
   OR nspname = 'information_schema' AND relname ~ '^(columns|(constraint|key)_column_usage|(referential|table)_constraints|schemata|sequences|tables|triggers|views)$'
   OR nspname = 'public' AND relname IN ('geometry_columns', 'geography_columns', 'spatial_ref_sys')
GROUP BY nspname, c.oid ORDER BY nspname, relname
SQL

# PostGIS's types have other oids in each database, so they get fixed ones here.
psql -XAt "$@" >types.txt <<'SQL'
SELECT coalesce(16400 + 2 * own, oid::int), typname, coalesce(16401 + 2 * own, typarray::int), typlen, typtype, typcategory,
       typispreferred, typalign, typstorage, typcollation, typdelim
FROM pg_type, array_position('{geometry,geography,box2d,box3d}', typname::text) own
WHERE own IS NOT NULL OR typname = ANY (string_to_array('bool bytea char name int8 int2 int2vector int4 regproc text oid oidvector json '
    'float4 float8 unknown bpchar varchar date time timestamp timestamptz interval numeric regclass regtype regnamespace regrole '
    'record any anyarray anyelement anynonarray uuid jsonb', ' '))
ORDER BY 1
SQL
