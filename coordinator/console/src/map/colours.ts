// The colour of each layer, and of each class of a column's values.

import type { Answer } from "../answer/answers";

/** They differ in lightness as well as in hue, and show on both themes. */
const CATEGORIES = ["#3b7ddd", "#e8853a", "#27a58a", "#d1569b", "#8b6be0", "#d9b526", "#55b8e0", "#c9483f"];
const RAMP = ["#f3e27a", "#9fd47c", "#45b58f", "#2b8ca8", "#3b5fae", "#5a3a97"];
const OTHER = "#98a1ad";
const NULL = "#5f6773";

export function freeColour(taken: string[]): string {
  return CATEGORIES.find((colour) => !taken.includes(colour)) ?? OTHER;
}

export interface Legend {
  entries: { label: string; colour: string }[];
  colourOf: (row: number) => string;
}

const legends = new WeakMap<Answer, { column: number; legend: Legend }>();

/** `null` for a layer of one colour. */
export function legendOf(answer: Answer): Legend | null {
  const [column, known] = [answer.colourBy.value, legends.get(answer)];
  if (column < 0) return null;
  if (known?.column === column) return known.legend;
  const cells = answer.rows.map((row) => row[column] ?? null);
  const present = cells.filter((cell) => cell !== null);
  const [entries, classOf] = answer.columns[column]?.is_number ? quantiles(present) : commonest(present);
  const other = entries.length;
  if (present.some((cell) => classOf(cell) < 0)) entries.push({ label: "Other", colour: OTHER });
  if (present.length < cells.length) entries.push({ label: "NULL", colour: NULL });
  const colourOf = (row: number): string => {
    const cell = cells[row] ?? null;
    return cell === null ? NULL : (entries[classOf(cell) < 0 ? other : classOf(cell)]?.colour ?? OTHER);
  };
  const legend = { entries, colourOf };
  legends.set(answer, { column, legend });
  return legend;
}

/** The classes, and the position of a value's class, which is -1 if it has none. */
type Classes = [Legend["entries"], (cell: string) => number];

function commonest(cells: string[]): Classes {
  const counts = new Map<string, number>();
  for (const cell of cells) counts.set(cell, (counts.get(cell) ?? 0) + 1);
  const ranked = [...counts].sort(([a, m], [b, n]) => n - m || (a < b ? -1 : 1));
  const values = ranked.slice(0, CATEGORIES.length).map(([value]) => value);
  const entries = values.map((value, at) => ({ label: value || "(empty)", colour: CATEGORIES[at] ?? OTHER }));
  return [entries, (cell) => values.indexOf(cell)];
}

/** Classes of about equal counts, or one for each value if there are few. */
function quantiles(cells: string[]): Classes {
  const sorted = Float64Array.from(cells, Number).filter(Number.isFinite).sort();
  const distinct = sorted.filter((value, at) => value !== sorted[at - 1]);
  const cuts = RAMP.map((_, at) => sorted[Math.floor((at * sorted.length) / RAMP.length)] ?? 0);
  // A value that most rows have would leave one class for all the others.
  const second = distinct[1] ?? 0;
  const starts =
    distinct.length <= RAMP.length
      ? [...distinct]
      : [...new Set(cuts.map((cut, at) => (at > 0 ? Math.max(cut, second) : cut)))];
  const ends = starts.map((start, at) => distinct.findLast((value) => value < (starts[at + 1] ?? Infinity)) ?? start);
  const written = formatFor([...starts, ...ends.slice(-1)]);
  const entries = starts.map((start, at) => ({
    label: [...new Set([start, ends[at] ?? start])].map(written).join(" to "),
    colour: RAMP[Math.round((at * (RAMP.length - 1)) / Math.max(starts.length - 1, 1))] ?? OTHER,
  }));
  return [entries, (cell) => starts.findLastIndex((start) => start <= Number(cell))];
}

/** With the fewest digits that tell the numbers apart. */
function formatFor(numbers: number[], maximumSignificantDigits = 3): (number: number) => string {
  const options = { maximumSignificantDigits, maximumFractionDigits: 0, roundingPriority: "morePrecision" } as const;
  const format = new Intl.NumberFormat("en", options);
  const write = (number: number): string => format.format(number);
  const isClear = new Set(numbers.map(write)).size === new Set(numbers).size || maximumSignificantDigits >= 17;
  return isClear ? write : formatFor(numbers, maximumSignificantDigits + 1);
}
