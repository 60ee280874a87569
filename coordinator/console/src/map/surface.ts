// Whether the map shows the earth or a plane. It shows the one on which the user last had an answer.

import { computed, effect, signal } from "@preact/signals";
import { current, layers, type Surface } from "../answer/answers";
import { boundsOf, union } from "./boxes";
import { EARTH, planeFrame } from "./frame";

export const surface = signal<Surface>("earth");

effect(() => {
  const [shown, own] = [layers.value.find((layer) => layer === current.value) ?? layers.value.at(-1), surface.peek()];
  if (!shown?.[own].length) surface.value = shown?.plane.length && !shown.earth.length ? "plane" : "earth";
});

const plane = computed(() => {
  const bounds = layers.value.map((layer) => boundsOf(layer.plane)).filter((box) => box !== null);
  return planeFrame(union(bounds) ?? [0, 0, 1, 1]);
});

export const frame = computed(() => (surface.value === "earth" ? EARTH : plane.value));
