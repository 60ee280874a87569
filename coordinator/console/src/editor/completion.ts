// What the editor offers as the user types.

import { ifNotIn, type Completion, type CompletionContext, type CompletionSource } from "@codemirror/autocomplete";
import { keywordCompletionSource, PostgreSQL, schemaCompletionSource, SQLDialect } from "@codemirror/lang-sql";
import { computed } from "@preact/signals";
import { catalog, tablesIn } from "../catalog";
import { ownTables, quoted } from "../files";
import type { Table } from "../protocol";
import { session } from "../session/session";

/** PostgreSQL's own list also has hundreds of words that are common names of columns. */
const KEYWORDS =
  "all analyze and any array as asc between by case cast create cross cube desc distinct else end except exists " +
  "explain fetch filter first following from full group grouping having ilike in inner intersect interval is join " +
  "lateral left like limit materialized natural not nulls offset on or order outer over partition preceding " +
  "recursive relation right rollup rows select set sets then unbounded union using values when where window with within";
const TYPES =
  "bigint boolean bytea date double float8 geography geometry int integer json jsonb numeric precision real " +
  "smallint text timestamp timestamptz uuid varchar";

export const dialect = SQLDialect.define({ ...PostgreSQL.spec, keywords: KEYWORDS, types: TYPES, builtin: "" });

function columnsOf(table: Table): Completion[] {
  return table.columns.map(({ name, sql_name, type }) => ({
    label: name,
    apply: sql_name,
    detail: type,
    type: "property",
    boost: 2,
  }));
}

/** Sites, their tables, and the columns behind a table's name or alias. */
const qualified = computed(() => {
  const namespace = (tables: Table[], detail: string) =>
    tables.map((table) => {
      const self = { label: table.name.split(".").at(-1) ?? "", type: "class", detail };
      const apply = /^[a-z_][a-z\d_]*$/.test(self.label) ? undefined : quoted({ name: self.label });
      return [table.name, { self: { ...self, apply }, children: columnsOf(table) }] as const;
    });
  const sites = (catalog.value?.sites ?? []).map(({ name, tables }) => {
    const self = { label: name, type: "namespace", detail: "site", boost: 1 };
    return [name, { self, children: Object.fromEntries(namespace(tables, "table")) }] as const;
  });
  const views = namespace(catalog.value?.views ?? [], "view");
  return schemaCompletionSource({ dialect, schema: { ...Object.fromEntries(sites), ...Object.fromEntries(views) } });
});

const unqualified = computed((): Completion[] => {
  const { functions = [], relations = [] } = session.value ?? {};
  const tables = catalog.value?.sites.flatMap((site) => site.tables) ?? [];
  return [
    ...functions
      .filter((name) => !relations.includes(name))
      .map((label) => ({ label, type: "function", detail: "function" })),
    ...relations.filter((name) => /^\w+$/.test(name)).map((label) => ({ label, type: "function", detail: "relation" })),
    ...tables.map((table) => ({ label: table.name, apply: table.sql_name, type: "class", detail: table.sql_name })),
    ...ownTables.value.map((table) => ({
      label: table.name,
      apply: quoted(table),
      type: "class",
      detail: "your file",
    })),
  ];
});

const names: CompletionSource = (context) => {
  if (context.matchBefore(/\.\w*/)) return null;
  const word = context.matchBefore(/\w+/);
  if (word === null && !context.explicit) return null;
  const all = [...tablesIn(context.state.doc.toString()).flatMap(columnsOf), ...unqualified.value];
  const options = all.filter(({ label }) => label.toLowerCase().includes(word?.text.toLowerCase() ?? ""));
  return { from: word?.from ?? context.pos, options };
};

export const sources: CompletionSource[] = [
  (context: CompletionContext) => qualified.value(context),
  names,
  keywordCompletionSource(dialect, true),
].map((source) => ifNotIn(["String", "LineComment", "BlockComment"], source));
