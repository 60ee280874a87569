// Values that stay in the browser.

import { signal, type Signal } from "@preact/signals";
import { notify } from "./Notice";

/** It is part of each key, so a later format can read this one and write its own. */
const VERSION = 1;

/** A browser may refuse to store anything. The value then lasts as long as the page. */
export function stored<T>(area: "localStorage" | "sessionStorage", name: string, fallback: T): Signal<T> {
  const key = `geofed.${VERSION}.${name}`;
  const read = (): T => {
    try {
      return (JSON.parse(window[area].getItem(key) ?? "null") as T | null) ?? fallback;
    } catch {
      return fallback;
    }
  };
  const value = signal(read());
  let known = value.peek();
  value.subscribe((latest) => {
    try {
      if (latest !== known) window[area].setItem(key, JSON.stringify(latest));
      known = latest;
    } catch {
      notify("The browser's storage is full or switched off, so this will not be kept.");
    }
  });
  // Another tab's change must not be written over with this tab's older value.
  addEventListener("storage", (event) => {
    if (event.key === key) value.value = known = read();
  });
  return value;
}
