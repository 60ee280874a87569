import type { Box } from "../protocol";
import type { Frame } from "./frame";

export function union(boxes: Box[]): Box | null {
  if (boxes.length === 0) return null;
  return boxes.reduce((a, b) => [
    Math.min(a[0], b[0]),
    Math.min(a[1], b[1]),
    Math.max(a[2], b[2]),
    Math.max(a[3], b[3]),
  ]);
}

export const boundsOf = (figures: { box: Box }[]): Box | null => union(figures.map(({ box }) => box));

/** On the earth that may be the box that crosses the antimeridian, as for the United States. */
export function narrowestBounds(figures: { box: Box }[], frame: Frame): Box | null {
  const eastward = figures.map(({ box: [west, south, east, north] }): Box => {
    const turn = frame.turnTo(0, east);
    return [west + turn, south, east + turn, north];
  });
  const [plain, crossing] = [boundsOf(figures), union(eastward)];
  return plain && crossing && crossing[2] - crossing[0] < 0.8 * (plain[2] - plain[0]) ? crossing : plain;
}

export type Position = [number, number];

export function ringOf([west, south, east, north]: Box): Position[] {
  return [
    [west, south],
    [east, south],
    [east, north],
    [west, north],
    [west, south],
  ];
}
