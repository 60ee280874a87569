// The user's own files among the tables.

import { X } from "lucide";
import type { JSX } from "preact";
import { current } from "../answer/answers";
import { opened, PREVIEW_ROWS } from "../catalog";
import { IconButton } from "../controls";
import { runWritten } from "../editor/editor";
import { addFiles, ownTables, quoted, type OwnTable } from "../files";
import { size } from "../format";
import { faultOf } from "../http";
import { notify } from "../Notice";

function replace(table: OwnTable, changed: OwnTable): void {
  ownTables.value = ownTables.value.map((other) => (other === table ? changed : other));
}

function preview(table: OwnTable): void {
  opened.value = quoted(table);
  const sql = `SELECT *\nFROM ${quoted(table)}\nLIMIT ${PREVIEW_ROWS}`;
  void runWritten(sql).then(() => {
    const answer = current.value;
    if (answer?.sql !== sql || !answer.ownTables.includes(table)) return;
    const columns = answer.columns.map((column) => ({ ...column, sql_name: quoted(column) }));
    replace(table, { ...table, columns });
  });
}

export function takeFiles(files: FileList | null | undefined): void {
  addFiles([...(files ?? [])]).then(
    ([first]) => {
      if (first) preview(first);
    },
    (cause: unknown) => {
      notify(faultOf(cause).message);
    },
  );
}

function Settings({ table }: { table: OwnTable }): JSX.Element {
  const submit = (event: Event): void => {
    event.preventDefault();
    const given = new FormData(event.currentTarget as HTMLFormElement).get("settings") as string;
    const changed = { ...table, settings: given.trim().replace(/^\?/, "") };
    replace(table, changed);
    preview(changed);
  };
  return (
    <form class="details" onSubmit={submit}>
      <p class="muted">{table.files.map((file) => file.name).join(", ")} goes along with each query that names it.</p>
      <label>
        Settings
        <input name="settings" defaultValue={table.settings} placeholder="srid=28992&dates=dmy" spellcheck={false} />
      </label>
      <button>Read it again</button>
    </form>
  );
}

export function OwnTables({ wanted }: { wanted: string }): JSX.Element | null {
  const found = ownTables.value.filter((table) => table.name.includes(wanted));
  if (found.length === 0) return null;
  return (
    <section aria-label="Your files">
      <h2>Your files</h2>
      {found.map((table) => (
        <div key={table.name} class={opened.value === quoted(table) ? "table opened" : "table"}>
          <div class="line">
            <button
              class="name"
              onClick={() => {
                preview(table);
              }}
            >
              <span>{table.name}</span>
              <small>{size(table.files.reduce((sum, file) => sum + file.size, 0))}</small>
            </button>
            <IconButton
              of={X}
              label={`Remove ${table.name}`}
              onClick={() => (ownTables.value = ownTables.value.filter((other) => other !== table))}
            />
          </div>
          {opened.value === quoted(table) && <Settings table={table} />}
        </div>
      ))}
    </section>
  );
}
