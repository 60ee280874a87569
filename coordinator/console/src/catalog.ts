// The sites and their tables, and the SQL that the console writes for a table.

import { computed, signal } from "@preact/signals";
import { ownTables, quoted } from "./files";
import { faultOf, get } from "./http";
import type { Catalog, Table, TableColumn } from "./protocol";

export const PREVIEW_ROWS = 1000;

export const catalog = signal<Catalog | null>(null);
export const catalogFault = signal<string | null>(null);

/** The `sql_name` of the table whose details and extent are shown. */
export const opened = signal<string | null>(null);

export const tables = computed((): Table[] => [
  ...ownTables.value.map((own) => ({ ...own, sql_name: quoted(own) })),
  ...(catalog.value?.sites.flatMap((site) => site.tables) ?? []),
  ...(catalog.value?.views ?? []),
]);

export async function refreshCatalog(): Promise<void> {
  try {
    catalog.value = await get<Catalog>("/api/v1/catalog");
    catalogFault.value = null;
  } catch (cause) {
    catalogFault.value = faultOf(cause).message;
  }
}

export function shapeColumn(table: Table): TableColumn | undefined {
  return table.columns.find((column) => column.is_shape);
}

/** Those that a query seems to name, in its order. */
export function tablesIn(sql: string): Table[] {
  const text = sql.toLowerCase();
  const at = (table: Table): number =>
    text.replaceAll('"', "").indexOf(table.sql_name.toLowerCase().replaceAll('"', ""));
  return tables.value.filter((table) => at(table) >= 0).sort((a, b) => at(a) - at(b));
}

/** As much of a table as its policy gives. */
export function selectFrom({ sql_name, columns, policy }: Table): string {
  const allowed = columns.filter((column) => !column.is_shape || policy?.shapes !== "nowhere");
  let list = allowed.length === columns.length ? "*" : allowed.map((column) => column.sql_name).join(", ");
  if (policy?.min_group || list === "") list = "count(*)";
  return `SELECT ${list}\nFROM ${sql_name}`;
}
