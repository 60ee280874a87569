// Light or dark: as the system has it, until the user chooses.

import { computed, effect, signal } from "@preact/signals";
import { stored } from "./stored";

const query = matchMedia("(prefers-color-scheme: dark)");
const systemIsDark = signal(query.matches);
query.addEventListener("change", () => (systemIsDark.value = query.matches));

const chosen = stored<"light" | "dark" | null>("localStorage", "theme", null);

export const isDark = computed(() => (chosen.value === null ? systemIsDark.value : chosen.value === "dark"));

export function switchTheme(): void {
  const wantsDark = !isDark.value;
  chosen.value = wantsDark === systemIsDark.value ? null : wantsDark ? "dark" : "light";
}

effect(() => {
  document.documentElement.dataset.theme = isDark.value ? "dark" : "light";
});
