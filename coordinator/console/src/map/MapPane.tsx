import { useSignal } from "@preact/signals";
import { MapPinOff, Minus, Pentagon, Plus, Scan, SquareDashed } from "lucide";
import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { current, layers } from "../answer/answers";
import { IconButton, Placeholder } from "../controls";
import type { Session } from "../protocol";
import { Layers, SelectedRow, Sketch } from "./cards";
import { choose, tool, type Tool } from "./sketch";
import { surface } from "./surface";
import { hasOutline, isDrawing, position, View } from "./view";

function Position(): JSX.Element {
  const [x, y] = position.value ?? [0, 0];
  const degrees = (value: number, sides: string): string =>
    `${Math.abs(value).toFixed(4)}°${sides.charAt(Number(value < 0))}`;
  return (
    <output aria-label="Position" aria-live="off">
      {surface.value === "earth"
        ? `${degrees(y, "NS")} ${degrees(x - 360 * Math.round(x / 360), "EW")}`
        : `x ${x.toPrecision(7)}, y ${y.toPrecision(7)}`}
    </output>
  );
}

export function MapPane({ session }: { session: Session }): JSX.Element {
  const holder = useRef<HTMLDivElement>(null);
  const view = useSignal<View | "failed" | null>(null);
  useEffect(() => {
    try {
      const made = (view.value = new View(holder.current ?? document.body, session.basemap));
      return () => {
        made.remove();
      };
    } catch {
      view.value = "failed";
      return undefined;
    }
  }, [holder, view, session]);

  const own = view.value;
  if (own === "failed") {
    return (
      <Placeholder icon={MapPinOff} title="This browser cannot draw the map">
        <p>The map needs WebGL 2. Tables and downloads work without it.</p>
      </Placeholder>
    );
  }
  const toggle = (chosen: Tool) => () => {
    choose(tool.value === chosen ? null : chosen);
    own?.map.getCanvas().focus();
  };
  const credits = [hasOutline.value && "Natural Earth", session.basemap_credit].filter(Boolean);
  return (
    <section
      class={`map ${surface.value} ${tool.value ? "sketching" : ""}`}
      aria-label="Map"
      aria-busy={isDrawing.value}
      onKeyDown={({ key }) => {
        if (key === "Escape") choose(null);
      }}
    >
      <div class="canvas" ref={holder} />
      <div class="card tools">
        <IconButton of={Plus} label="Zoom in" onClick={() => own?.map.zoomIn()} />
        <IconButton of={Minus} label="Zoom out" onClick={() => own?.map.zoomOut()} />
        <IconButton of={Scan} label="Zoom to the answer" onClick={() => own?.fitAnswer(current.value)} />
        <IconButton of={SquareDashed} label="Draw a box" pressed={tool.value === "box"} onClick={toggle("box")} />
        <IconButton
          of={Pentagon}
          label="Draw a polygon"
          pressed={tool.value === "polygon"}
          onClick={toggle("polygon")}
        />
      </div>
      <div class="cards">
        <Layers />
        <span class="spacer" />
        <SelectedRow />
        <Sketch />
      </div>
      <footer>
        <Position />
        {isDrawing.value && layers.value.length > 0 && <span class="spinner" />}
        <span class="spacer" />
        {surface.value === "plane" ? "A plain plane, for shapes with no known CRS" : credits.join(" · ")}
      </footer>
    </section>
  );
}
