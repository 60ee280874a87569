// One answer's source and style layers on the map.

import type { ExpressionSpecification, GeoJSONSource, LayerSpecification, LngLat, Map } from "maplibre-gl";
import type { Answer } from "../answer/answers";
import type { Box } from "../protocol";
import { NOTHING, themed } from "./basemap";
import type { Legend } from "./colours";
import { centreOf, generalize, type Figure, type Window } from "./figures";
import type { Frame } from "./frame";

/** With more figures, lines are thinner, and points smaller and without an outline. */
const FEW = 3000;

/** The share of the view that is prepared beyond each of its edges, for panning. */
const MARGIN = 0.75;
/** By this factor the map may zoom before the figures are prepared anew. */
const ZOOM = 1.6;

export const isKind = (kind: string): ExpressionSpecification => ["==", ["geometry-type"], kind];

export function fill(map: Map, source: string, data: GeoJSON.GeoJSON = NOTHING): void {
  void map.getSource<GeoJSONSource>(source)?.setData(data);
}

export class Drawn {
  readonly source: string;
  readonly layers: string[];
  private prepared: Window | null = null;
  private dots: Figure[] = [];

  constructor(
    private readonly map: Map,
    readonly answer: Answer,
    private readonly figures: Figure[],
    readonly frame: Frame,
    readonly legend: Legend | null,
  ) {
    const source = (this.source = `answer-${answer.id}`);
    map.addSource(source, { type: "geojson", data: NOTHING, buffer: 16, maxzoom: 22 });
    const colour: ExpressionSpecification = ["get", "colour"];
    const isFew = figures.length <= FEW;
    const layers: LayerSpecification[] = [
      {
        id: `${source}-areas`,
        type: "fill",
        source,
        filter: isKind("Polygon"),
        paint: { "fill-color": colour, "fill-opacity": legend ? 0.85 : 0.55, "fill-antialias": false },
      },
      {
        id: `${source}-lines`,
        type: "line",
        source,
        filter: ["!", isKind("Point")],
        layout: { "line-join": "bevel" },
        paint: { "line-color": colour, "line-width": ["case", isKind("Polygon"), isFew ? 1.1 : 0.6, isFew ? 2 : 1] },
      },
      {
        id: `${source}-dots`,
        type: "circle",
        source,
        filter: isKind("Point"),
        paint: {
          "circle-color": colour,
          "circle-radius": isFew ? ["case", ["get", "isPoint"], 5, 2] : 2,
          "circle-stroke-color": themed("paper"),
          "circle-stroke-width": isFew ? ["case", ["get", "isPoint"], 1, 0] : 0,
        },
      },
    ];
    for (const layer of layers) map.addLayer(layer);
    this.layers = layers.map((layer) => layer.id);
  }

  /** Gives the map the figures for a view, unless it has them. Returns whether it did. */
  prepare({ box: [west, south, east, north], pixel }: Window): boolean {
    const { box, pixel: before = 0 } = this.prepared ?? {};
    const holds = box && box[0] <= west && box[1] <= south && box[2] >= east && box[3] >= north;
    if (!this.answer.isVisible.peek() || (holds && pixel < before * ZOOM && pixel > before / ZOOM)) return false;
    const [dx, dy] = [MARGIN * (east - west), MARGIN * (north - south)];
    const wider: Box = [west - dx, south - dy, east + dx, north + dy];
    this.prepared = { box: wider, pixel };
    const colourOf = this.legend?.colourOf ?? (() => this.answer.colour);
    const { features, dots } = generalize(this.figures, this.prepared, this.frame, colourOf);
    this.dots = dots;
    fill(this.map, this.source, { type: "FeatureCollection", features });
    return true;
  }

  /** The row of the dot nearest to a place. */
  dotAt(place: LngLat): number | undefined {
    const [x, y] = this.frame.fromMap(place);
    const distance = (dot: Figure): number => {
      const [ownX, ownY] = centreOf(dot);
      const across = ownX + this.frame.turnTo(x - 180, ownX) - x;
      return Math.hypot(across, this.frame.height(ownY) - this.frame.height(y));
    };
    const distances = this.dots.map(distance);
    return this.dots[distances.indexOf(distances.reduce((a, b) => Math.min(a, b), Infinity))]?.row;
  }

  remove(): void {
    for (const layer of this.layers) this.map.removeLayer(layer);
    this.map.removeSource(this.source);
  }
}
