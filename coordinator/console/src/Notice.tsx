// A short message that goes away by itself.

import { signal } from "@preact/signals";
import type { JSX } from "preact";

const message = signal("");
let timer: number | undefined;

export function notify(text: string): void {
  message.value = text;
  clearTimeout(timer);
  timer = window.setTimeout(() => (message.value = ""), 3000 + 50 * text.length);
}

export function Notice(): JSX.Element {
  return (
    <div role="status" class="notice">
      {message.value && <p>{message}</p>}
    </div>
  );
}
