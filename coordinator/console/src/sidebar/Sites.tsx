// The sites with their health, and their tables.

import { SearchX } from "lucide";
import type { JSX } from "preact";
import { catalog, catalogFault, refreshCatalog } from "../catalog";
import { Placeholder } from "../controls";
import { ownTables } from "../files";
import type { Site, Table } from "../protocol";
import { OwnTables } from "./OwnTables";
import { TableEntry } from "./TableEntry";

const STATES = { up: "up", down: "down", refused: "no access" };

function matching(tables: Table[], wanted: string): Table[] {
  const has = (name: string): boolean => name.toLowerCase().includes(wanted);
  return tables.filter((table) => has(table.sql_name) || table.columns.some((column) => has(column.name)));
}

function TryAgain(): JSX.Element {
  return (
    <button class="text" onClick={() => void refreshCatalog()}>
      Try again
    </button>
  );
}

function SiteEntry({ site }: { site: Site }): JSX.Element {
  return (
    <section aria-label={`Site ${site.name}`}>
      <h2>
        <span>{site.name}</span>
        <small class={`state ${site.state}`}>{STATES[site.state]}</small>
      </h2>
      {site.error && (
        <p class="fault sentence">
          {site.error} {site.state === "down" && <TryAgain />}
        </p>
      )}
      {site.tables.map((table) => (
        <TableEntry key={table.sql_name} table={table} />
      ))}
      {site.unreadable.map(({ name, error }) => (
        <p key={name} class="fault">
          {name} cannot be read: {error}
        </p>
      ))}
      {site.state === "up" && site.tables.length === 0 && <p class="fault">It offers you no table.</p>}
    </section>
  );
}

export function Sites({ wanted }: { wanted: string }): JSX.Element {
  const sites = (catalog.value?.sites ?? [])
    .map((site) => ({ ...site, tables: matching(site.tables, wanted) }))
    .filter((site) => site.name.includes(wanted) || site.tables.length > 0);
  const views = matching(catalog.value?.views ?? [], wanted);
  const isEmpty = sites.length + views.length === 0 && !ownTables.value.some(({ name }) => name.includes(wanted));
  return (
    <>
      {catalogFault.value && (
        <p role="alert" class="banner error">
          {catalogFault} <TryAgain />
        </p>
      )}
      <OwnTables wanted={wanted} />
      {sites.map((site) => (
        <SiteEntry key={site.name} site={site} />
      ))}
      {views.length > 0 && (
        <section aria-label="Views">
          <h2>Views</h2>
          {views.map((view) => (
            <TableEntry key={view.sql_name} table={view} />
          ))}
        </section>
      )}
      {catalog.value === null && !catalogFault.value && <Placeholder title="Asking the sites" />}
      {catalog.value !== null && isEmpty && (
        <Placeholder icon={SearchX} title="No site, table or column has that name" />
      )}
    </>
  );
}
