// MapLibre takes only longitudes and latitudes. A frame lays the coordinates of a plane over the middle
// of its Mercator square, where they keep their proportions.

import type { FeatureCollection } from "geojson";
import { MercatorCoordinate, type LngLat } from "maplibre-gl";
import type { Box } from "../protocol";
import type { Position } from "./boxes";

export interface Frame {
  toMap: (position: Position) => Position;
  fromMap: (place: LngLat) => Position;
  /** How high up the map a y lies, in the units of x. */
  height: (y: number) => number;
  /** The whole turns round the earth that bring `x` just east of `west`. */
  turnTo: (west: number, x: number) => number;
}

const RADIANS = Math.PI / 180;
const onMap = (latitude: number): number => Math.min(Math.max(latitude, -85.05), 85.05);

export const EARTH: Frame = {
  toMap: ([x, y]) => [x, onMap(y)],
  fromMap: (place) => place.toArray(),
  height: (y) => Math.asinh(Math.tan(onMap(y) * RADIANS)) / RADIANS,
  turnTo: (west, x) => 360 * Math.ceil((west - x) / 360),
};

export function planeFrame([west, south, east, north]: Box): Frame {
  const [x0, y0] = [(west + east) / 2, (south + north) / 2];
  const scale = 8 * (Math.max(east - west, north - south) || 1);
  const toMap = ([x, y]: Position): Position =>
    new MercatorCoordinate(0.5 + (x - x0) / scale, 0.5 - (y - y0) / scale).toLngLat().toArray();
  return {
    toMap,
    fromMap: (place) => {
      const { x, y } = MercatorCoordinate.fromLngLat(place);
      return [x0 + (x - 0.5) * scale, y0 - (y - 0.5) * scale];
    },
    height: (y) => y,
    turnTo: () => 0,
  };
}

/** Lines at round coordinates across the view. */
export function grid(frame: Frame, [west, south, east, north]: Box): FeatureCollection {
  const step = 10 ** Math.round(Math.log10((east - west) / 12));
  const multiples = (from: number, to: number): number[] =>
    Array.from({ length: Math.ceil((to - from) / step) + 1 }, (_, at) => (Math.floor(from / step) + at) * step);
  const coordinates = [
    ...multiples(west, east).map((x) => [frame.toMap([x, south]), frame.toMap([x, north])]),
    ...multiples(south, north).map((y) => [frame.toMap([west, y]), frame.toMap([east, y])]),
  ];
  return {
    type: "FeatureCollection",
    features: [{ type: "Feature", properties: null, geometry: { type: "MultiLineString", coordinates } }],
  };
}
