// The lists beside the editor: tables, examples, saved queries and history.

import { signal, type Signal } from "@preact/signals";
import { Bookmark, History, SearchX, X, type IconNode } from "lucide";
import type { JSX } from "preact";
import { IconButton, Placeholder, Tabs } from "../controls";
import { editor, replaceText } from "../editor/editor";
import { moment } from "../format";
import { history, saved, type Kept } from "../library";
import { session } from "../session/session";
import { Sites } from "./Sites";

export const list = signal("Tables");
const search = signal("");

interface QueriesProps {
  all: Kept[];
  wanted: string;
  /** Where they are kept, if the user may remove one. */
  store?: Signal<Kept[]>;
  empty?: [IconNode, string];
}

function Queries({ all, wanted, store, empty }: QueriesProps): JSX.Element {
  const found = all.filter(({ title, sql }) => `${title} ${sql}`.toLowerCase().includes(wanted));
  if (all.length === 0 && empty) {
    return (
      <Placeholder icon={empty[0]} title="Nothing here yet">
        <p>{empty[1]}</p>
      </Placeholder>
    );
  }
  if (found.length === 0) return <Placeholder icon={SearchX} title="No query has that text" />;
  return (
    <ul class="queries">
      {found.map((query) => (
        <li key={query.title || query.sql} class="line">
          <button
            onClick={() => {
              replaceText(query.sql);
              editor.focus();
            }}
          >
            {query.title ? <span>{query.title}</span> : <code>{query.sql.slice(0, 300)}</code>}
            {query.time && <small>{moment(query.time)}</small>}
          </button>
          {store && (
            <IconButton of={X} label="Remove" onClick={() => (store.value = all.filter((other) => other !== query))} />
          )}
        </li>
      ))}
    </ul>
  );
}

export function Sidebar(): JSX.Element {
  const examples = (session.value?.examples ?? []).map((example) => ({ ...example, time: "" }));
  const wanted = search.value.trim().toLowerCase();
  const kept = (store: Signal<Kept[]>, icon: IconNode, hint: string) => () => (
    <Queries all={store.value} wanted={wanted} store={store} empty={[icon, hint]} />
  );
  const lists: Record<string, () => JSX.Element> = {
    Tables: () => <Sites wanted={wanted} />,
    ...(examples.length > 0 && { Examples: () => <Queries all={examples} wanted={wanted} /> }),
    Saved: kept(saved.value, Bookmark, "The queries that you save stay in this browser."),
    History: kept(history.value, History, "The queries that you run stay in this browser."),
  };
  return (
    <aside>
      <div class="toolbar">
        <Tabs label="Lists" names={Object.keys(lists)} chosen={list} />
      </div>
      <input
        type="search"
        aria-label="Search"
        placeholder={list.value === "Tables" ? "Search sites, tables and columns" : "Search queries"}
        spellcheck={false}
        onInput={({ currentTarget }) => (search.value = currentTarget.value)}
      />
      <div role="tabpanel" class="list" aria-label={list}>
        {lists[list.value]?.()}
      </div>
    </aside>
  );
}
