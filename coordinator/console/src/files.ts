// The user's own files. They stay in the page, and go along with each query that names them.

import { signal } from "@preact/signals";
import type { TableColumn } from "./protocol";

export interface OwnTable {
  name: string;
  files: File[];
  /** As after the `?` in a file's path. */
  settings: string;
  /** Empty until it has been read. */
  columns: TableColumn[];
}

const MOST_BYTES = 64 << 20;

export const ownTables = signal<OwnTable[]>([]);

/** Files whose names differ only in the extension are one table, as a shapefile's are. */
export async function addFiles(files: File[]): Promise<OwnTable[]> {
  // A shapefile often comes with indexes and notes, which no table needs.
  const wanted = files.filter((file) => !/\.(sbn|sbx|qix|qmd|xml)$/i.test(file.name));
  if (wanted.reduce((sum, file) => sum + file.size, 0) > MOST_BYTES) {
    throw new Error("That is over 64 MiB, too large to send with a query. Serve it as a site.");
  }
  // A browser can no longer read a file once it has been saved again.
  const copies = await Promise.all(wanted.map(async (file) => new File([await file.arrayBuffer()], file.name)));
  const groups = Map.groupBy(copies, (file) => tableName(file.name));
  const added = [...groups].map(([name, own]) => ({ name, files: own, settings: "", columns: [] }));
  ownTables.value = [...ownTables.value.filter((table) => !groups.has(table.name)), ...added];
  return added;
}

function tableName(file: string): string {
  const name = file
    .replace(/(\.shp)?\.[^.]*$/i, "")
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]+/gu, "_");
  return /^\p{L}/u.test(name) ? name : `file_${name}`;
}

/** The name in SQL. It is quoted, since it could be a keyword. */
export const quoted = ({ name }: { name: string }): string => `"${name.replaceAll('"', '""')}"`;

export function form(sql: string, candidates: OwnTable[]): FormData {
  const body = new FormData();
  // A text field would have its line ends changed, and with them the position of an error.
  body.set("sql", new Blob([sql]));
  // A word in a comment or a string, or after a dot, names no table of the user's.
  const code = sql.toLowerCase().replace(/--.*|\/\*[^]*?\*\/|'[^']*'|\."?[\p{L}\p{N}_]+/gu, " ");
  const words = new Set(code.split(/[^\p{L}\p{N}_]+/u));
  for (const table of candidates.filter(({ name }) => words.has(name))) {
    for (const file of table.files) body.append(table.name, file);
    body.set(`${table.name}.settings`, table.settings);
  }
  return body;
}
