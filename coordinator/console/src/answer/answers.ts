// Runs a query, and keeps the answers that are shown.

import { batch, signal, type Signal } from "@preact/signals";
import { refreshCatalog } from "../catalog";
import { form, ownTables, type OwnTable } from "../files";
import { faultOf, lines, Refusal, request } from "../http";
import { remember, titleOf } from "../library";
import { freeColour } from "../map/colours";
import { figureOf, type Figure } from "../map/figures";
import type { AnswerColumn, Ending, Event, Fault, Row, Traffic } from "../protocol";

/** Shapes with a CRS lie on the earth, and the others on a plane. */
export type Surface = "earth" | "plane";

export interface Answer extends Record<Surface, Figure[]> {
  id: number;
  title: string;
  sql: string;
  /** The user's files as they were, so that a download gives the same rows. */
  ownTables: OwnTable[];
  columns: AnswerColumn[];
  rows: Row[];
  unplaced: number;
  ending: Ending;
  colour: string;
  isVisible: Signal<boolean>;
  /** The position of a column, or -1. */
  colourBy: Signal<number>;
}

export interface Running {
  began: number;
  isPlanned: boolean;
  rows: number;
  sites: Traffic[];
  stop: AbortController;
}

/** The oldest layer makes way for a further one. */
const MOST_LAYERS = 8;

export const running = signal<Running | null>(null);
/** How the latest query has ended, if it gave no answer. */
export const setback = signal<(Fault & { sql: string }) | "cancelled" | null>(null);
/** The answer whose table and plan are shown. */
export const current = signal<Answer | null>(null);
/** The answers with shapes, the topmost last. */
export const layers = signal<Answer[]>([]);
/** A row of the current answer, and the pane in which it was chosen. */
export const selection = signal<{ row: number; by: "map" | "table" } | null>(null);

let answers = 0;

export function show(answer: Answer | null): void {
  batch(() => {
    current.value = answer;
    setback.value = null;
    selection.value = null;
  });
}

export function removeLayer(layer: Answer): void {
  layers.value = layers.value.filter((other) => other !== layer);
  if (current.value === layer) show(layers.value.at(-1) ?? null);
}

export function cancel(): void {
  running.value?.stop.abort();
}

/** A query that is still running is cancelled. */
export async function run(sql: string): Promise<void> {
  cancel();
  const stop = new AbortController();
  const isLatest = (): boolean => running.value?.stop === stop;
  running.value = { began: performance.now(), isPlanned: false, rows: 0, sites: [], stop };
  remember(sql);
  try {
    const answer = await receive(sql, stop.signal);
    if (isLatest()) add(answer);
  } catch (cause) {
    if (!isLatest()) return;
    const { message, position } = faultOf(cause);
    setback.value = stop.signal.aborted ? "cancelled" : { message, position, sql };
    // A site may have gone down.
    if (!stop.signal.aborted) void refreshCatalog();
  }
  if (isLatest()) running.value = null;
}

function add(answer: Answer): void {
  const others = layers.value.filter((layer) => layer.sql !== answer.sql).slice(1 - MOST_LAYERS);
  answer.colour = freeColour(others.map((layer) => layer.colour));
  const hasShapes = answer.earth.length + answer.plane.length > 0;
  batch(() => {
    layers.value = hasShapes ? [...others, answer] : layers.value.filter((layer) => layer.sql !== answer.sql);
    show(answer);
  });
}

async function receive(sql: string, stop: AbortSignal): Promise<Answer> {
  const sent = ownTables.value;
  const response = await request("/console/run", { method: "POST", body: form(sql, sent), signal: stop });
  const parts: Extract<Event, { rows: unknown }>["rows"][] = [];
  let columns: AnswerColumn[] = [];
  const note = (change: (before: Running) => Partial<Running>): void => {
    if (running.value?.stop.signal === stop) running.value = { ...running.value, ...change(running.value) };
  };
  try {
    for await (const line of lines(response)) {
      const event = JSON.parse(line) as Event;
      if ("columns" in event) {
        columns = event.columns;
        note(() => ({ isPlanned: true }));
      } else if ("rows" in event) {
        parts.push(event.rows);
        note(({ rows }) => ({ rows: rows + event.rows.cells.length }));
      } else if ("progress" in event) {
        note(() => ({ sites: event.progress }));
      } else if (event.end.error) {
        throw new Refusal(event.end.error.message, 0, event.end.error.position);
      } else {
        return {
          id: ++answers,
          title: titleOf(sql),
          sql,
          ownTables: sent,
          columns,
          rows: parts.flatMap((part) => part.cells),
          earth: parts.flatMap((part) => part.earth).map(figureOf),
          plane: parts.flatMap((part) => part.plane).map(figureOf),
          unplaced: parts.reduce((sum, part) => sum + part.unplaced, 0),
          ending: event.end,
          colour: "",
          isVisible: signal(true),
          colourBy: signal(-1),
        };
      }
    }
  } catch (cause) {
    if (cause instanceof Refusal) throw cause;
  }
  throw new Refusal("The connection broke off before the answer was whole.");
}
