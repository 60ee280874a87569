// A box or polygon that the user draws, and the SQL for it.

import { batch, effect, signal } from "@preact/signals";
import type { Map, MapMouseEvent } from "maplibre-gl";
import type { TableColumn } from "../protocol";
import { ringOf, union, type Position } from "./boxes";
import { fill } from "./drawn";
import { frame, surface } from "./surface";

export type Tool = "box" | "polygon";

/** `null` unless the user is drawing. */
export const tool = signal<Tool | null>(null);
export const sketch = signal<{ tool: Tool; ring: Position[] } | null>(null);

const corners = signal<Position[]>([]);
const pointer = signal<Position | null>(null);

export function choose(chosen: Tool | null): void {
  batch(() => {
    tool.value = chosen;
    sketch.value = null;
    corners.value = [];
  });
}

function ringThrough(all: Position[]): Position[] {
  const box = union(all.map(([x, y]) => [x, y, x, y]));
  return tool.value === "box" && box ? ringOf(box) : [...all, ...all.slice(0, 1)];
}

function finish(): void {
  if (tool.value === null || corners.value.length < (tool.value === "box" ? 2 : 3)) return;
  const done = { tool: tool.value, ring: ringThrough(corners.value) };
  choose(null);
  sketch.value = done;
}

/** Returns what ends its effects. */
export function enableSketching(map: Map): (() => void)[] {
  const isNear = (corner: Position | undefined, position: Position): boolean =>
    corner !== undefined && map.project(frame.value.toMap(corner)).dist(map.project(frame.value.toMap(position))) < 6;
  const add = (position: Position): void => {
    if (tool.value === null) return;
    const closes = isNear(corners.value[0], position) || isNear(corners.value.at(-1), position);
    if (!closes) corners.value = [...corners.value, position];
    if (closes || tool.value === "box") finish();
  };
  const at = (event: MapMouseEvent): Position => frame.value.fromMap(event.lngLat);
  // A box takes two clicks, or one drag.
  map.on("mousedown", (event) => {
    if (tool.value !== "box") return;
    event.preventDefault();
    if (corners.value.length === 0) add(at(event));
  });
  map.on("mouseup", (event) => {
    if (tool.value === "box") add(at(event));
  });
  map.on("click", (event) => {
    if (tool.value === "polygon") add(at(event));
  });
  map.on("dblclick", (event) => {
    if (tool.value !== null || sketch.value !== null) event.preventDefault();
  });
  map.on("mousemove", (event) => (pointer.value = at(event)));
  map.getCanvas().addEventListener("keydown", ({ key }) => {
    if (key === " ") add(frame.value.fromMap(map.getCenter()));
    if (key === "Enter") finish();
  });
  return [
    surface.subscribe(() => {
      choose(null);
    }),
    effect(() => {
      const begun = corners.value.length > 0 ? [...corners.value, ...(pointer.value ? [pointer.value] : [])] : [];
      const ring = sketch.value?.ring ?? ringThrough(begun);
      fill(
        map,
        "sketch",
        ring.length > 0 ? { type: "LineString", coordinates: ring.map(frame.value.toMap) } : undefined,
      );
    }),
  ];
}

/** The sketch as a value that can be tested against a column. */
export function sketchAsSql(column: TableColumn | undefined): string {
  const { tool: kind, ring: drawn = [] } = sketch.value ?? {};
  // The map repeats the earth to both sides.
  const turn = frame.value.turnTo(-180, Math.min(...drawn.map(([x]) => x)));
  const ring = drawn.map(([x, y]): Position => [x + turn, y]);
  const box = union(ring.map(([x, y]) => [x, y, x, y])) ?? [0, 0, 0, 0];
  const span = Math.max(box[2] - box[0], box[3] - box[1]);
  const decimals = Math.min(Math.max(4 - Math.floor(Math.log10(span)), 0), 15);
  const number = (value: number): string => String(Number(value.toFixed(decimals)));
  const isEarth = surface.value === "earth";
  const srid = isEarth ? ", 4326" : "";
  let sql =
    kind === "box"
      ? `ST_MakeEnvelope(${box.map(number).join(", ")}${srid})`
      : `ST_GeomFromText('POLYGON((${ring.map((corner) => corner.map(number).join(" ")).join(", ")}))'${srid})`;
  const [isGeography, target] = [column?.type.startsWith("geography"), column?.srid ?? 4326];
  if (!isEarth) return sql;
  if (target === 4326 && !isGeography) return box[2] > 180 ? `ST_Union(${sql}, ST_Translate(${sql}, -360, 0))` : sql;
  // In another CRS, a long edge between the same corners takes another way.
  if (span > 0.5) sql = `ST_Segmentize(${sql}, ${number(span / 50)})`;
  if (target !== 4326) sql = `ST_Transform(${sql}, ${target})`;
  return isGeography ? `${sql}::geography` : sql;
}
