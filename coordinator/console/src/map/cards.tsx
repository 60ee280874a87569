// The cards that lie over the map: its layers, the selected row, and the user's sketch.

import { Eye, EyeOff, X } from "lucide";
import type { JSX } from "preact";
import { current, layers, removeLayer, selection, show, type Answer } from "../answer/answers";
import { opened, selectFrom, shapeColumn, tables, tablesIn } from "../catalog";
import { IconButton } from "../controls";
import { draft, editor, insertText, replaceText } from "../editor/editor";
import type { Table } from "../protocol";
import { legendOf } from "./colours";
import { choose, sketch, sketchAsSql, tool } from "./sketch";
import { surface } from "./surface";

function Swatch({ colour }: { colour: string }): JSX.Element {
  return <span class="swatch" style={{ background: colour }} />;
}

function Colouring({ layer }: { layer: Answer }): JSX.Element {
  const legend = legendOf(layer);
  const other = surface.value === "earth" ? "plane" : "earth";
  return (
    <>
      <label class="inline">
        Colour by
        <select
          value={layer.colourBy.value}
          onChange={({ currentTarget }) => (layer.colourBy.value = Number(currentTarget.value))}
        >
          <option value={-1}>nothing</option>
          {layer.columns.map(
            (column, at) =>
              !column.is_shape && (
                <option key={at} value={at}>
                  {column.name}
                </option>
              ),
          )}
        </select>
      </label>
      {legend && (
        <ul class="legend" aria-label="Legend">
          {legend.entries.map(({ label, colour }) => (
            <li key={colour}>
              <Swatch colour={colour} />
              <span>{label}</span>
            </li>
          ))}
        </ul>
      )}
      {layer[other].length > 0 && (
        <button class="text" onClick={() => (surface.value = other)}>
          Show its shapes {other === "earth" ? "with a" : "that have no"} CRS
        </button>
      )}
    </>
  );
}

export function Layers(): JSX.Element | null {
  if (layers.value.length === 0) return null;
  return (
    <ul class="card layers" aria-label="Layers">
      {layers.value.toReversed().map((layer) => (
        <li key={layer.id} aria-current={layer === current.value}>
          <div class="line">
            <button
              class={layer[surface.value].length > 0 && layer.isVisible.value ? "name" : "name muted"}
              title={layer.sql}
              onClick={() => {
                show(layer);
              }}
            >
              <Swatch
                colour={
                  legendOf(layer)
                    ? `conic-gradient(${
                        legendOf(layer)
                          ?.entries.map(({ colour }) => colour)
                          .join() ?? ""
                      })`
                    : layer.colour
                }
              />
              <span>{layer.title}</span>
            </button>
            <IconButton
              of={layer.isVisible.value ? Eye : EyeOff}
              label={`${layer.isVisible.value ? "Hide" : "Show"} ${layer.title}`}
              onClick={() => (layer.isVisible.value = !layer.isVisible.value)}
            />
            <IconButton
              of={X}
              label={`Remove ${layer.title}`}
              onClick={() => {
                removeLayer(layer);
              }}
            />
          </div>
          {layer === current.value && <Colouring layer={layer} />}
        </li>
      ))}
    </ul>
  );
}

export function SelectedRow(): JSX.Element | null {
  const row = selection.value && current.value?.rows[selection.value.row];
  if (!row) return null;
  return (
    <section class="card selected" aria-label="Selected row">
      <div class="line">
        <h2>Selected row</h2>
        <IconButton of={X} label="Clear the selection" onClick={() => (selection.value = null)} />
      </div>
      <dl tabIndex={0}>
        {current.value?.columns.map((column, at) => (
          <div key={at}>
            <dt>{column.name}</dt>
            <dd class={row[at] === null ? "null" : ""}>{row[at] ?? "NULL"}</dd>
          </div>
        ))}
      </dl>
    </section>
  );
}

const HINTS = {
  box: "Drag from one corner to the other.",
  polygon: "Click each corner, and the last one twice.",
};

export function Sketch(): JSX.Element | null {
  const kind = tool.value ?? sketch.value?.tool;
  if (kind === undefined) return null;
  const fits = (table: Table): boolean => {
    const column = shapeColumn(table);
    return column !== undefined && (column.srid === null) === (surface.value === "plane");
  };
  const spatial = tables.value.filter(fits);
  const likeliest = [...tablesIn(draft.value), ...spatial.filter(({ sql_name }) => sql_name === opened.value)].find(
    fits,
  );
  const write = (event: Event): void => {
    event.preventDefault();
    const name = new FormData(event.currentTarget as HTMLFormElement).get("table");
    const table = spatial.find(({ sql_name }) => sql_name === name);
    const column = table && shapeColumn(table);
    if (!column) return;
    replaceText(`${selectFrom(table)}\nWHERE ST_Intersects(${column.sql_name},\n  ${sketchAsSql(column)})`);
    editor.focus();
  };
  return (
    <form class="card sketch" aria-label="Drawing" onSubmit={write}>
      <div class="line">
        <h2>{tool.value ? `Draw a ${kind}` : `Your ${kind}`}</h2>
        <IconButton
          of={X}
          label="Discard the drawing"
          onClick={() => {
            choose(null);
          }}
        />
      </div>
      {tool.value ? (
        <p class="muted">{HINTS[kind]} Or move the map with the arrow keys, and press Space at each corner.</p>
      ) : (
        <>
          <button
            type="button"
            onClick={() => {
              insertText(sketchAsSql(likeliest && shapeColumn(likeliest)));
            }}
          >
            Insert it at the cursor
          </button>
          {spatial.length > 0 && (
            <div class="line">
              <select name="table" aria-label="Table to search">
                {(likeliest ? [...new Set([likeliest, ...spatial])] : spatial).map(({ sql_name }) => (
                  <option key={sql_name}>{sql_name}</option>
                ))}
              </select>
              <button>Write a query</button>
            </div>
          )}
        </>
      )}
    </form>
  );
}
