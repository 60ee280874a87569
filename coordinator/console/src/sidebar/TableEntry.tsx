// One table of the list, with its columns and what its policy allows.

import { ChevronDown, ChevronRight, Lock } from "lucide";
import type { JSX } from "preact";
import { opened, PREVIEW_ROWS, selectFrom, shapeColumn } from "../catalog";
import { Icon, IconButton } from "../controls";
import { insertText, runWritten } from "../editor/editor";
import { count, rough, short, size } from "../format";
import type { Policy, Table, TableColumn } from "../protocol";

const LIST = new Intl.ListFormat("en");

/** One sentence for each thing that the policy withholds. */
function restrictions({ shapes, grid, functions, tested_against, distances, min_group }: Policy): string[] {
  const boxes = `boxes on a grid of ${rough(grid ?? 0)}`;
  const sentences: string[] = {
    anywhere: [],
    coordinator: [`You may have the exact shapes. Other sites get only ${boxes}.`],
    nowhere: [`The exact shapes stay at the site. Only ${LIST.format(["matches", boxes, ...functions])} leave it.`],
    blurred: [`In place of the shapes you get their ${boxes}.`],
  }[shapes];
  if (tested_against) {
    const within = distances.length > 0 ? `, also within ${LIST.format(distances.map(rough))}` : "";
    sentences.push(`They may be tested only against ${LIST.format(tested_against) || "that grid"}${within}.`);
  }
  if (min_group) sentences.push(`Only aggregates over at least ${count(min_group, "row")} leave.`);
  return sentences;
}

function typeOf({ name, type, shape_type }: TableColumn, table: Table): string {
  const shown = shape_type?.toLowerCase() ?? "geometry";
  return `${shown === "geometry" ? type : `${type.replace(/\(.*/, "")}, ${shown}`}${table.key?.includes(name) ? ", key" : ""}`;
}

function Details({ table, withheld }: { table: Table; withheld: string[] }): JSX.Element {
  const shapes = shapeColumn(table);
  const facts = [
    typeof table.estimated_rows === "number" && `About ${count(table.estimated_rows, "row")}`,
    typeof table.estimated_bytes === "number" && size(table.estimated_bytes),
    shapes && (shapes.srid ? `SRID ${shapes.srid}` : "no declared CRS"),
  ];
  return (
    <div class="details">
      {table.error && <p class="fault sentence">{table.error}</p>}
      {table.comment && <p>{table.comment}</p>}
      <p class="muted sentence">{facts.filter(Boolean).join(", ")}</p>
      <ul class="columns">
        {table.columns.map((column) => (
          <li key={column.name}>
            <button
              title={`Insert ${column.sql_name} (${column.type})`}
              onClick={() => {
                insertText(column.sql_name);
              }}
            >
              <span>{column.name}</span>
              <small>{typeOf(column, table)}</small>
            </button>
          </li>
        ))}
      </ul>
      {table.policy && (
        <p class={withheld.length > 0 ? "policy" : "muted"}>
          {withheld.join(" ") || `You may read these columns${shapes ? ", with the exact shapes" : ""}.`}
        </p>
      )}
    </div>
  );
}

export function TableEntry({ table }: { table: Table }): JSX.Element {
  const isOpened = opened.value === table.sql_name;
  const withheld = table.policy ? restrictions(table.policy) : [];
  const preview = (): void => {
    opened.value = table.sql_name;
    void runWritten(`${selectFrom(table)}\nLIMIT ${PREVIEW_ROWS}`);
  };
  return (
    <div class={isOpened ? "table opened" : "table"}>
      <div class="line">
        <IconButton
          of={isOpened ? ChevronDown : ChevronRight}
          label={`Details of ${table.sql_name}`}
          pressed={isOpened}
          onClick={() => (opened.value = isOpened ? null : table.sql_name)}
        />
        <button
          class="name"
          aria-label={`Preview ${table.sql_name}`}
          title={`Preview ${table.sql_name}`}
          onClick={preview}
        >
          <span>{table.name}</span>
          {withheld.length > 0 && <Icon of={Lock} />}
          <small>{typeof table.estimated_rows === "number" && short(table.estimated_rows)}</small>
        </button>
      </div>
      {isOpened && <Details table={table} withheld={withheld} />}
    </div>
  );
}
