// An answer's table. Only the rows in view are in the document.

import { useSignal } from "@preact/signals";
import type { JSX } from "preact";
import { useEffect, useMemo, useRef } from "preact/hooks";
import { whole } from "../format";
import type { Column } from "../protocol";
import { selection, type Answer } from "./answers";

/** In pixels, as in the style sheet. */
const ROW = 28;
const CHARACTER = 7.4;
/** More of a value does not fit its cell. The map's card shows the rest. */
const LONGEST = 300;

interface Order {
  column: number;
  sign: 1 | -1;
}

/** The numbers of the rows as they are listed. NULLs come last. */
function ordered({ rows, columns }: Answer, order: Order | null): number[] {
  const numbers = [...rows.keys()];
  if (order === null) return numbers;
  const isNumber = columns[order.column]?.is_number;
  const keys = rows.map((row) => {
    const cell = row[order.column] ?? null;
    return cell !== null && isNumber ? Number(cell.replace(/inf|NaN/, "Infinity")) : cell;
  });
  return numbers.sort((a, b) => {
    const [x = null, y = null] = [keys[a], keys[b]];
    if (x === null || y === null) return Number(x === null) - Number(y === null);
    return order.sign * (Number(x > y) - Number(x < y));
  });
}

const typeOf = ({ type, srid }: Column): string => (srid ? `${type}, SRID ${srid}` : type);

function widths({ rows, columns }: Answer): string {
  const sample = [...rows.slice(0, 200), ...rows.slice(-50)];
  const each = columns.map((column, at) => {
    const longest = Math.max(
      column.name.length + 2,
      typeOf(column).length,
      ...sample.map((row) => row[at]?.length ?? 4),
    );
    // A plan, or any other single column, is shown whole.
    return Math.min(longest, columns.length === 1 ? LONGEST : 34);
  });
  const all = [whole(rows.length).length, ...each].map((characters) => `${Math.ceil(characters * CHARACTER) + 22}px`);
  return `${all.join(" ")} 1fr`;
}

export function Rows({ answer }: { answer: Answer }): JSX.Element {
  const [order, top] = [useSignal<Order | null>(null), useSignal(0)];
  const pane = useRef<HTMLDivElement>(null);
  const listed = useMemo(() => ordered(answer, order.value), [answer, order.value]);
  const gridTemplateColumns = useMemo(() => widths(answer), [answer]);
  const selected = selection.value?.row;

  useEffect(() => {
    const own = pane.current;
    if (selected === undefined || !own) return;
    const start = listed.indexOf(selected) * ROW;
    const room = own.clientHeight - (own.firstElementChild?.clientHeight ?? 0) - ROW;
    own.scrollTop = Math.min(Math.max(own.scrollTop, start - room), start);
  }, [selected, listed]);

  const move = (event: KeyboardEvent): void => {
    const page = Math.floor((pane.current?.clientHeight ?? 0) / ROW) - 2;
    const steps = { ArrowUp: -1, ArrowDown: 1, PageUp: -page, PageDown: page, Home: -Infinity, End: Infinity };
    const step = (steps as Record<string, number>)[event.key];
    if (event.key === "Escape") selection.value = null;
    if (step === undefined) return;
    event.preventDefault();
    const row = listed[Math.min(Math.max(listed.indexOf(selected ?? -1) + step, 0), listed.length - 1)];
    if (row !== undefined) selection.value = { row, by: "table" };
  };
  const sort = (column: number): void => {
    const sign = order.value?.column === column ? order.value.sign : 0;
    order.value = sign === -1 ? null : { column, sign: sign === 1 ? -1 : 1 };
  };
  const first = Math.max(Math.floor(top.value / ROW) - 5, 0);
  return (
    <div
      role="grid"
      class="rows"
      aria-label="Rows"
      aria-rowcount={listed.length + 1}
      aria-activedescendant={selected === undefined ? undefined : `row-${selected}`}
      tabIndex={0}
      ref={pane}
      onScroll={({ currentTarget }) => (top.value = currentTarget.scrollTop)}
      onKeyDown={move}
    >
      <div role="row" class="heading" style={{ gridTemplateColumns }}>
        <span />
        {answer.columns.map((column, at) => (
          <div
            key={at}
            role="columnheader"
            class={column.is_number ? "number" : ""}
            aria-sort={order.value?.column !== at ? undefined : order.value.sign > 0 ? "ascending" : "descending"}
          >
            <button
              title={`Sort by ${column.name}`}
              onClick={() => {
                sort(at);
              }}
            >
              <b>{column.name}</b>
              <small>{typeOf(column)}</small>
            </button>
          </div>
        ))}
      </div>
      <div role="rowgroup" style={{ height: `${listed.length * ROW}px`, paddingTop: `${first * ROW}px` }}>
        {listed.slice(first, first + Math.ceil(screen.height / ROW) + 10).map((row, at) => (
          <div
            key={row}
            id={`row-${row}`}
            role="row"
            aria-rowindex={first + at + 2}
            aria-selected={row === selected}
            style={{ gridTemplateColumns }}
            onClick={() => (selection.value = { row, by: "table" })}
          >
            <span class="number muted">{whole(first + at + 1)}</span>
            {answer.rows[row]?.map((cell, column) => (
              <span
                key={column}
                role="gridcell"
                class={`${answer.columns[column]?.is_number ? "number" : ""} ${cell === null ? "null" : ""}`}
              >
                {cell?.slice(0, LONGEST) ?? "NULL"}
              </span>
            ))}
          </div>
        ))}
      </div>
    </div>
  );
}
