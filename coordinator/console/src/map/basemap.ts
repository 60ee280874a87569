// What lies beneath the answers: the built-in outline of the world, or the operator's tiles or style.

import type { Feature, FeatureCollection, MultiPolygon, Position } from "geojson";
import type { ExpressionSpecification, GeoJSONSource, Map, StyleSpecification } from "maplibre-gl";
import { feature, mesh } from "topojson-client";
import type { GeometryCollection, Topology } from "topojson-specification";
import worldUrl from "world-atlas/countries-50m.json?url";

export const PALETTES = {
  light: { sea: "#dbe6f0", land: "#f7f7f4", border: "#cdd2d6", ink: "#1d2530", paper: "#ffffff" },
  dark: { sea: "#12171e", land: "#1c222b", border: "#38414e", ink: "#f2f5f9", paper: "#12171e" },
};

/** One of the theme's colours, which are part of the map's global state. */
export const themed = (name: keyof typeof PALETTES.light): ExpressionSpecification => [
  "to-color",
  ["global-state", name],
];

export const NOTHING: FeatureCollection = { type: "FeatureCollection", features: [] };

export const isStyle = (url: string | null): url is string => url !== null && !url.includes("{z}");

export function builtIn(tiles: string | null): StyleSpecification {
  const style: StyleSpecification = {
    version: 8,
    transition: { duration: 0 },
    sources: { world: { type: "geojson", data: NOTHING, maxzoom: 6 } },
    layers: [
      { id: "sea", type: "background", paint: { "background-color": themed("sea") } },
      {
        id: "land",
        type: "fill",
        source: "world",
        filter: ["==", ["geometry-type"], "Polygon"],
        paint: { "fill-color": themed("land"), "fill-outline-color": themed("border") },
      },
      {
        id: "borders",
        type: "line",
        source: "world",
        filter: ["==", ["geometry-type"], "LineString"],
        paint: { "line-color": themed("border"), "line-width": 0.8 },
      },
      {
        // From close by, so coarse a coast would put towns into the sea.
        id: "close",
        type: "background",
        minzoom: 7,
        paint: {
          "background-color": themed("land"),
          "background-opacity": ["interpolate", ["linear"], ["zoom"], 7, 0, 9, 1],
        },
      },
    ],
  };
  if (tiles !== null) {
    style.sources.tiles = { type: "raster", tiles: [tiles], tileSize: 256, maxzoom: 19 };
    style.layers.push({ id: "tiles", type: "raster", source: "tiles" });
  }
  return style;
}

export async function loadWorld(map: Map): Promise<void> {
  const world = (await (await fetch(worldUrl)).json()) as Topology<Record<"land" | "countries", GeometryCollection>>;
  const land = feature(world, world.objects.land).features as Feature<MultiPolygon>[];
  const polygons = land.flatMap(({ geometry }) => geometry.coordinates).map(flatten);
  const borders = mesh(world, world.objects.countries, (a, b) => a !== b);
  const geometries = [{ type: "MultiPolygon", coordinates: polygons } satisfies MultiPolygon, borders];
  await map.getSource<GeoJSONSource>("world")?.setData({
    type: "FeatureCollection",
    features: geometries.map((geometry) => ({ type: "Feature", properties: null, geometry })),
  });
}

/** The outline is drawn for a globe, so its rings jump across the antimeridian, and one goes round a pole. */
function flatten(rings: Position[][]): Position[][] {
  const unwrapped = rings.map((ring) => {
    let before = ring[0]?.[0] ?? 0;
    return ring.map(([x = 0, y = 0]) => [(before = x - 360 * Math.round((x - before) / 360)), y]);
  });
  const [shell = []] = unwrapped;
  const [first = 0, last = 0] = [shell[0]?.[0], shell.at(-1)?.[0]];
  return Math.abs(first - last) > 180 ? [[...shell, [last, -90], [first, -90], ...shell.slice(0, 1)]] : unwrapped;
}
