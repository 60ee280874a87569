// Each user's history and saved queries, which stay in the browser.

import { computed } from "@preact/signals";
import { session } from "./session/session";
import { stored } from "./stored";

export interface Kept {
  sql: string;
  title: string;
  time: string;
}

const MOST_REMEMBERED = 100;
/** A few longer queries would fill the browser's storage. */
const LONGEST_REMEMBERED = 20_000;

const list = (name: string) =>
  computed(() => stored<Kept[]>("localStorage", `${name}.${session.value?.user ?? ""}`, []));

export const history = list("history");
export const saved = list("saved");

export function remember(sql: string): void {
  if (sql.length > LONGEST_REMEMBERED) return;
  const others = history.value.value.filter((kept) => kept.sql !== sql);
  history.value.value = [{ sql, title: "", time: new Date().toISOString() }, ...others].slice(0, MOST_REMEMBERED);
}

export function save(title: string, sql: string): void {
  const others = saved.value.value.filter((kept) => kept.title !== title);
  saved.value.value = [{ sql, title, time: new Date().toISOString() }, ...others];
}

/** The query's opening comment, or else its first table. */
export function titleOf(sql: string): string {
  const found = /^\s*--\s*([^?\n]+\??)/.exec(sql) ?? /\bfrom\s+([\p{L}_"][\p{L}\p{N}_."]*)/iu.exec(sql);
  return (found?.[1] ?? sql).replaceAll('"', "").trim().slice(0, 120);
}
