// Runs an answer's query again, and saves all its rows.

import { useSignal } from "@preact/signals";
import { Download as Arrow } from "lucide";
import type { JSX } from "preact";
import { Icon } from "../controls";
import { form } from "../files";
import { faultOf, get, request } from "../http";
import { notify } from "../Notice";
import type { ListedQuery } from "../protocol";
import type { Answer } from "./answers";

const FORMATS = { CSV: "csv", GeoJSON: "geojson", GeoParquet: "parquet", GeoPackage: "gpkg" };

async function download(answer: Answer, format: string, extension: string, signal: AbortSignal): Promise<void> {
  const body = form(answer.sql, answer.ownTables);
  const response = await request(`/api/v1/query?format=${format}`, { method: "POST", body, signal });
  const file = await response.blob().catch(async () => {
    const query = await get<ListedQuery>(`/api/v1/queries/${response.headers.get("geofed-query-id") ?? ""}`);
    throw new Error(query.error?.message ?? "the answer broke off");
  });
  const link = document.createElement("a");
  link.download = `${answer.title.replace(/[^\p{L}\p{N}]+/gu, "_").replace(/^_|_$/g, "") || "answer"}.${extension}`;
  link.href = URL.createObjectURL(file);
  link.click();
  setTimeout(() => {
    URL.revokeObjectURL(link.href);
  }, 60_000);
  const warning = response.headers.get("geofed-warning");
  if (warning) notify(decodeURIComponent(warning));
}

export function Download({ answer }: { answer: Answer }): JSX.Element {
  const stop = useSignal<AbortController | null>(null);
  const start = (format: string, extension: string): void => {
    const { signal } = (stop.value = new AbortController());
    download(answer, format.toLowerCase(), extension, signal)
      .catch((cause: unknown) => {
        if (!signal.aborted) notify(`Nothing was saved: ${faultOf(cause).message}`);
      })
      .finally(() => (stop.value = null));
  };
  if (stop.value) {
    return (
      <button class="plain" onClick={() => stop.value?.abort()}>
        <span class="spinner" /> Cancel download
      </button>
    );
  }
  return (
    <>
      <button class="plain" popovertarget="download">
        <Icon of={Arrow} /> Download
      </button>
      <div id="download" popover="auto" class="menu">
        <p class="muted">The query runs again, and all its rows are saved.</p>
        {Object.entries(FORMATS).map(([format, extension]) => (
          <button
            key={format}
            class="plain"
            onClick={() => {
              start(format, extension);
            }}
          >
            {format}
          </button>
        ))}
      </div>
    </>
  );
}
