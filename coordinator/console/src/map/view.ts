// The MapLibre map, kept in step with the layers, the selection and the opened table.

import { effect, signal, untracked } from "@preact/signals";
import { Map, ScaleControl, setWorkerUrl, type ExpressionSpecification, type PointLike } from "maplibre-gl";
import workerUrl from "maplibre-gl/dist/maplibre-gl-worker.mjs?url";
import { current, layers, selection, show, type Answer } from "../answer/answers";
import { opened, tables } from "../catalog";
import { notify } from "../Notice";
import type { Box, Table } from "../protocol";
import { isDark } from "../theme";
import { builtIn, isStyle, loadWorld, NOTHING, PALETTES, themed } from "./basemap";
import { narrowestBounds, ringOf, union, type Position } from "./boxes";
import { legendOf } from "./colours";
import { Drawn, fill, isKind } from "./drawn";
import { geometryOf } from "./figures";
import { grid } from "./frame";
import { enableSketching, tool } from "./sketch";
import { frame, surface } from "./surface";

/** Whether the map has yet to draw a change of the layers. */
export const isDrawing = signal(true);
/** The coordinates under the pointer, or else at the centre. */
export const position = signal<Position | null>(null);
export const hasOutline = signal(true);

const extentsOf = (table: Table): Box[] => table.columns.flatMap(({ extent }) => (extent ? [extent] : []));

export class View {
  readonly map: Map;
  private drawn: Drawn[] = [];
  private effects: (() => void)[] = [];

  constructor(container: HTMLElement, basemap: string | null) {
    setWorkerUrl(workerUrl);
    const map = (this.map = new Map({
      container,
      zoom: 0,
      maxZoom: 24,
      maxPitch: 0,
      dragRotate: false,
      attributionControl: false,
      canvasContextAttributes: { antialias: false },
    }));
    map.touchZoomRotate.disableRotation();
    map.keyboard.disableRotation();
    map.addControl(new ScaleControl(), "bottom-right");
    hasOutline.value = !isStyle(basemap);
    const fallBack = (): void => {
      notify("The basemap cannot be loaded, so the map shows its built-in outline.");
      if (hasOutline.value) return;
      hasOutline.value = true;
      map.setStyle(builtIn(null));
    };
    if (isStyle(basemap)) void map.once("error", fallBack);
    void map.once("style.load", () => {
      map.off("error", fallBack);
      this.begin();
    });
    map.setStyle(isStyle(basemap) ? basemap : builtIn(basemap));
  }

  remove(): void {
    for (const end of this.effects) end();
    for (const drawn of this.drawn) drawn.remove();
    this.map.remove();
  }

  fit(box: Box | null, maxZoom = 16): void {
    if (box === null) return;
    const corners = [frame.peek().toMap([box[0], box[1]]), frame.peek().toMap([box[2], box[3]])] as [
      Position,
      Position,
    ];
    const { clientWidth, clientHeight } = this.map.getContainer();
    // The cards of the layers and of the selection lie at the top and at the bottom.
    const [side, end] = [clientWidth / 10, Math.min(clientHeight / 5, 140)];
    this.map.fitBounds(corners, {
      padding: { left: side, right: side, top: end, bottom: end },
      maxZoom,
      animate: false,
    });
  }

  fitAnswer(answer: Answer | null): void {
    const box = narrowestBounds(answer?.[surface.peek()] ?? [], frame.peek());
    this.fit(box, box && box[0] === box[2] && box[1] === box[3] ? 12 : 22);
  }

  private begin(): void {
    const { map } = this;
    this.effects.push(
      effect(() => {
        for (const [name, colour] of Object.entries(PALETTES[isDark.value ? "dark" : "light"])) {
          map.setGlobalStateProperty(name, colour);
        }
      }),
    );
    this.addOwnLayers();
    if (hasOutline.peek()) loadWorld(map).catch(console.error);
    map.on("idle", () => (isDrawing.value = false));
    map.on("mousemove", ({ lngLat }) => (position.value = frame.value.fromMap(lngLat)));
    map.on("mouseout", this.moved);
    map.on("move", this.moved);
    map.on("moveend", this.prepare);
    // The click that ends a sketch comes after its end.
    let wasSketching = false;
    map.on("mousedown", () => (wasSketching = tool.value !== null));
    map.on("click", ({ point }) => {
      if (!wasSketching) this.select(point.x, point.y);
    });
    map.getCanvas().addEventListener("keydown", ({ key }) => {
      const { x, y } = map.project(map.getCenter());
      if (key === "Enter") this.select(x, y);
    });
    const follows = [this.followLayers, this.followAnswer, this.followSelection, this.followTables()];
    this.effects.push(...follows.map((follow) => effect(follow)), ...enableSketching(map));
  }

  /** The answers go between the plane's grid and the extent. */
  private addOwnLayers(): void {
    const { map } = this;
    for (const source of ["grid", "extent", "selection", "sketch"])
      map.addSource(source, { type: "geojson", data: NOTHING });
    const line = (
      id: string,
      source: string,
      colour: ExpressionSpecification,
      width: number,
      dashes?: number[],
    ): void => {
      const paint = { "line-color": colour, "line-width": width, ...(dashes && { "line-dasharray": dashes }) };
      map.addLayer({ id, type: "line", source, paint });
    };
    map.addLayer({ id: "plane", type: "background", paint: { "background-color": themed("paper") } });
    line("grid", "grid", themed("border"), 0.5);
    line("extent", "extent", themed("ink"), 1, [4, 4]);
    line("selection-halo", "selection", themed("paper"), 5);
    line("selection", "selection", themed("ink"), 2.5);
    map.addLayer({
      id: "selection-points",
      type: "circle",
      source: "selection",
      filter: isKind("Point"),
      paint: {
        "circle-opacity": 0,
        "circle-radius": 7,
        "circle-stroke-color": themed("ink"),
        "circle-stroke-width": 2.5,
      },
    });
    line("sketch", "sketch", themed("ink"), 2, [2, 1]);
  }

  private viewed(): Box {
    const [own, bounds] = [frame.peek(), this.map.getBounds()];
    return [...own.fromMap(bounds.getSouthWest()), ...own.fromMap(bounds.getNorthEast())];
  }

  private readonly moved = (): void => {
    position.value = frame.peek().fromMap(this.map.getCenter());
    if (surface.peek() === "plane") fill(this.map, "grid", grid(frame.peek(), this.viewed()));
  };

  private readonly prepare = (): void => {
    const box = this.viewed();
    // While the map is hidden it has no width, and MapLibre keeps the size of its canvas.
    const pixel = (box[2] - box[0]) / parseFloat(this.map.getCanvas().style.width);
    const fitting = this.drawn.filter((drawn) => drawn.frame === frame.peek());
    if (fitting.filter((drawn) => drawn.prepare({ box, pixel })).length > 0) isDrawing.value = true;
  };

  private select(x: number, y: number): void {
    if (tool.value !== null) return;
    const among = { layers: this.drawn.flatMap((drawn) => drawn.layers) };
    const around: [PointLike, PointLike] = [
      [x - 4, y - 4],
      [x + 4, y + 4],
    ];
    const hit = this.map.queryRenderedFeatures([x, y], among)[0] ?? this.map.queryRenderedFeatures(around, among)[0];
    const drawn = this.drawn.find(({ source }) => source === hit?.source);
    const row = hit?.layer.type === "circle" ? drawn?.dotAt(this.map.unproject([x, y])) : hit?.id;
    if (drawn) show((this.fitted = drawn.answer));
    selection.value = row === undefined ? null : { row: Number(row), by: "map" };
  }

  private readonly followLayers = (): void => {
    const { map } = this;
    const isPlane = surface.value === "plane";
    for (const layer of ["plane", "grid"]) map.setLayoutProperty(layer, "visibility", isPlane ? "visible" : "none");
    map.setRenderWorldCopies(!isPlane);
    const wanted = layers.value.filter((answer) => answer[surface.value].length > 0);
    const isKept = ({ answer, ...drawn }: Drawn): boolean =>
      wanted.includes(answer) && drawn.frame === frame.value && drawn.legend === legendOf(answer);
    const kept = this.drawn.filter(isKept);
    for (const drawn of this.drawn) if (!kept.includes(drawn)) drawn.remove();
    this.drawn = wanted.map((answer) => {
      const known = kept.find((drawn) => drawn.answer === answer);
      const drawn = known ?? new Drawn(map, answer, answer[surface.value], frame.value, legendOf(answer));
      for (const layer of drawn.layers) {
        map.moveLayer(layer, "extent");
        map.setLayoutProperty(layer, "visibility", answer.isVisible.value ? "visible" : "none");
      }
      return drawn;
    });
    isDrawing.value = true;
    map.triggerRepaint();
    // By then the view has moved to a new answer.
    queueMicrotask(this.prepare);
  };

  /** The answer and the frame that the view was last moved for. */
  private fitted: Answer | null = null;
  private fittedFrame = frame.peek();

  private readonly followAnswer = (): void => {
    const isNewFrame = frame.value !== this.fittedFrame;
    if (current.value !== this.fitted || isNewFrame) {
      untracked(() => {
        const drawn = layers.value.findLast((layer) => isNewFrame && layer[surface.value].length > 0) ?? null;
        this.fitAnswer(current.value?.[surface.value].length ? current.value : drawn);
      });
    }
    [this.fitted, this.fittedFrame] = [current.value, frame.value];
    this.moved();
  };

  private readonly followSelection = (): void => {
    const chosen = selection.value;
    const figures = chosen ? (current.value?.[surface.value].filter(({ row }) => row === chosen.row) ?? []) : [];
    const geometries = figures.map((figure) => geometryOf(figure, frame.value));
    fill(this.map, "selection", { type: "GeometryCollection", geometries });
    const box = narrowestBounds(figures, frame.value);
    if (box === null || chosen?.by !== "table") return;
    const [west, south, east, north] = this.viewed();
    const turn = frame.value.turnTo(west, box[0]);
    if (box[0] + turn < west || box[2] + turn > east || box[1] < south || box[3] > north)
      this.fit(box, this.map.getZoom());
  };

  /** The map begins with all the tables in view, and then goes to each one that is opened. */
  private followTables(): () => void {
    let shown: string | null | undefined;
    return () => {
      const table = tables.value.find(({ sql_name }) => sql_name === opened.value);
      const extents = table && surface.value === "earth" ? extentsOf(table) : [];
      const coordinates = extents.map(ringOf);
      fill(this.map, "extent", coordinates.length > 0 ? { type: "MultiLineString", coordinates } : undefined);
      if (tables.value.length === 0) return;
      if (shown === undefined && layers.peek().length === 0) this.fit(union(tables.value.flatMap(extentsOf)), 3);
      if (shown !== opened.value) this.fit(union(extents));
      shown = opened.value;
    };
  }
}
