// One answer's source and style layers on the map.

import type { ExpressionSpecification, GeoJSONSource, LayerSpecification, Map } from "maplibre-gl";
import type { Answer } from "../answer/answers";
import type { Shape } from "../protocol";
import { NOTHING, themed } from "./basemap";
import type { Legend } from "./colours";
import type { Frame } from "./frame";

/** With more points, each is drawn smaller and without an outline. */
const FEW_POINTS = 3000;

export const isKind = (kind: string): ExpressionSpecification => ["==", ["geometry-type"], kind];

/** The text of a FeatureCollection, in parts. Each feature's id is the number of its row. */
export function features(shapes: Shape[], frame: Frame, legend: Legend | null): string[] {
  const parts = ['{"type":"FeatureCollection","features":['];
  for (let start = 0; start < shapes.length; start += 1000) {
    const written = shapes.slice(start, start + 1000).map(([row, , geometry]) => {
      const properties = legend ? `{"colour":"${legend.colourOf(row)}"}` : "null";
      return `{"type":"Feature","id":${row},"properties":${properties},"geometry":${frame.geometry(geometry)}}`;
    });
    parts.push(start > 0 ? "," : "", written.join(","));
  }
  return [...parts, "]}"];
}

export class Drawn {
  readonly source: string;
  readonly layers: string[];
  private readonly url: string;

  /** Its layers go beneath the one named `above`. */
  constructor(
    private readonly map: Map,
    readonly answer: Answer,
    shapes: Shape[],
    readonly frame: Frame,
    readonly legend: Legend | null,
    above: string,
  ) {
    const source = (this.source = `answer-${answer.id}`);
    // The map's worker reads the URL, so the page never parses the shapes.
    this.url = URL.createObjectURL(new Blob(features(shapes, frame, legend)));
    map.addSource(source, { type: "geojson", data: this.url, buffer: 16, maxzoom: 20 });
    const colour: ExpressionSpecification | string = legend ? ["get", "colour"] : answer.colour;
    const types = new Set(shapes.map(([, , geometry]) => geometry.slice(0, 24)));
    const has = (kind: string): boolean => [...types].some((type) => type.includes(kind) || type.includes("Geometry"));
    const isFew = shapes.length <= FEW_POINTS;
    const wanted: (LayerSpecification | false)[] = [
      has("Polygon") && {
        id: `${source}-areas`,
        type: "fill",
        source,
        filter: isKind("Polygon"),
        paint: { "fill-color": colour, "fill-opacity": legend ? 0.85 : 0.55, "fill-antialias": false },
      },
      has("Polygon") && {
        id: `${source}-outlines`,
        type: "line",
        source,
        filter: isKind("Polygon"),
        layout: { "line-join": "bevel" },
        paint: { "line-color": colour, "line-width": isFew ? 1.1 : 0.6 },
      },
      has("LineString") && {
        id: `${source}-lines`,
        type: "line",
        source,
        filter: isKind("LineString"),
        paint: { "line-color": colour, "line-width": isFew ? 2 : 1 },
      },
      has("Point") && {
        id: `${source}-points`,
        type: "circle",
        source,
        filter: isKind("Point"),
        paint: {
          "circle-color": colour,
          "circle-radius": isFew ? 5 : 2,
          "circle-stroke-color": themed("paper"),
          "circle-stroke-width": isFew ? 1 : 0,
        },
      },
    ];
    this.layers = wanted.filter((layer) => layer !== false).map((layer) => (map.addLayer(layer, above), layer.id));
  }

  remove(): void {
    for (const layer of this.layers) this.map.removeLayer(layer);
    this.map.removeSource(this.source);
    URL.revokeObjectURL(this.url);
  }
}

/** For the small sources, whose data changes. */
export function fill(map: Map, source: string, data: GeoJSON.GeoJSON = NOTHING): void {
  void map.getSource<GeoJSONSource>(source)?.setData(data);
}
