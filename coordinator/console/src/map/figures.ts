// The points, lines and polygons of an answer, and as much of them as one view of the map can show.
//
// MapLibre takes seconds to cut a million vertices into tiles. So it gets only the figures near the
// view, without the detail that is smaller than a pixel.

import type { Feature, Geometry } from "geojson";
import type { Box, SentFigure } from "../protocol";
import type { Position } from "./boxes";
import type { Frame } from "./frame";

export interface Figure {
  row: number;
  dimension: 0 | 1 | 2;
  /** For each ring, x and y by turns. */
  rings: number[][];
  box: Box;
}

/** A part of the map in its frame's coordinates, and the width of a pixel there. */
export interface Window {
  box: Box;
  pixel: number;
}

/** In pixels: the shortest edge that is drawn, and the least distance between two dots. */
const SHORTEST = 1;
const CLOSEST = 2;

/** The dots of so many figures share a feature for each colour, so no colour lies above all others. */
const DOTS_AT_ONCE = 2000;

export function figureOf([row, dimension, rings]: SentFigure): Figure {
  const box: Box = [Infinity, Infinity, -Infinity, -Infinity];
  const [shell = []] = rings;
  for (let at = 0; at < shell.length; at += 2) {
    const x = shell[at] ?? 0;
    const y = shell[at + 1] ?? 0;
    box[0] = Math.min(box[0], x);
    box[1] = Math.min(box[1], y);
    box[2] = Math.max(box[2], x);
    box[3] = Math.max(box[3], y);
  }
  return { row, dimension, rings, box };
}

export const centreOf = ({ box }: Figure): Position => [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2];

/** Without each vertex that is within `dx` and `dy` of the one before it. */
function thinned(ring: number[], dx: number, dy: number): Position[] {
  const kept: Position[] = [];
  let [lastX, lastY] = [Infinity, Infinity];
  for (let at = 0; at < ring.length; at += 2) {
    const x = ring[at] ?? 0;
    const y = ring[at + 1] ?? 0;
    if (Math.abs(x - lastX) >= dx || Math.abs(y - lastY) >= dy || at + 2 === ring.length) {
      kept.push([(lastX = x), (lastY = y)]);
    }
  }
  // A ring needs four vertices.
  return kept.length < 4 && kept.length < ring.length / 2 && dx > 0
    ? thinned(ring, dx > 1e-12 ? dx / 4 : 0, dy / 4)
    : kept;
}

export function geometryOf(figure: Figure, frame: Frame, dx = 0, dy = 0): Geometry {
  const coordinates = figure.rings.map((ring) => thinned(ring, dx, dy).map(frame.toMap));
  if (figure.dimension === 0) return { type: "Point", coordinates: frame.toMap(centreOf(figure)) };
  return { type: figure.dimension === 1 ? "MultiLineString" : "Polygon", coordinates };
}

/**
 * A line or polygon becomes a feature whose id is the number of its row. Points, and figures too small to
 * see, become dots. Those have no id, so the figures behind them are given too.
 */
export function generalize(
  figures: Figure[],
  { box: [west, south, east, north], pixel }: Window,
  frame: Frame,
  colourOf: (row: number) => string,
): { features: Feature[]; dots: Figure[] } {
  const [features, dots, taken] = [[] as Feature[], [] as Figure[], new Set<number>()];
  const [cell, bottom] = [CLOSEST * pixel, frame.height(south)];
  const columns = Math.ceil((east - west) / cell) + 1;
  for (const figure of figures) {
    const { box } = figure;
    const turn = frame.turnTo(west, box[2]);
    if (box[0] + turn > east || box[2] + turn < west || box[1] > north || box[3] < south) continue;
    const low = frame.height(box[1]);
    const height = figure.dimension === 0 ? 0 : frame.height(box[3]) - low;
    if (Math.max(box[2] - box[0], height) > cell) {
      const [dx, stretch] = [SHORTEST * pixel, height / (box[3] - box[1]) || 1];
      const geometry = geometryOf(figure, frame, dx, dx / stretch);
      features.push({ type: "Feature", id: figure.row, properties: { colour: colourOf(figure.row) }, geometry });
    } else {
      const place = Math.floor((low - bottom) / cell) * columns + Math.floor((box[0] + turn - west) / cell);
      if (taken.size < taken.add(place).size) dots.push(figure);
    }
  }
  for (let start = 0; start < dots.length; start += DOTS_AT_ONCE) {
    const some = dots.slice(start, start + DOTS_AT_ONCE);
    for (const [isPoint, alike] of Map.groupBy(some, (dot) => dot.dimension === 0)) {
      for (const [colour, own] of Map.groupBy(alike, (dot) => colourOf(dot.row))) {
        const coordinates = own.map((dot) => frame.toMap(centreOf(dot)));
        features.push({
          type: "Feature",
          properties: { colour, isPoint },
          geometry: { type: "MultiPoint", coordinates },
        });
      }
    }
  }
  return { features, dots };
}
