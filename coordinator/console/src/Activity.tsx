// The running and the recent queries of all the coordinator's ports.

import { useSignal } from "@preact/signals";
import { Activity as Pulse } from "lucide";
import type { JSX } from "preact";
import { useEffect } from "preact/hooks";
import { Placeholder } from "./controls";
import { duration, moment, size, whole } from "./format";
import { faultOf, get, poll, request } from "./http";
import { notify } from "./Notice";
import type { ListedQuery } from "./protocol";
import { session } from "./session/session";

const MOST_ENDED = 200;

const isCurrent = (query: ListedQuery): boolean => query.state === "running" || query.state === "queued";

function cancel(query: ListedQuery): void {
  request(`/api/v1/queries/${query.id}`, { method: "DELETE" }).catch((cause: unknown) => {
    notify(faultOf(cause).message);
  });
}

function Entry({ query, hasUsers }: { query: ListedQuery; hasUsers: boolean }): JSX.Element {
  return (
    <tr>
      <td>
        <span class={`state ${query.state}`}>{query.state}</span>
      </td>
      <td>{moment(query.started)}</td>
      {hasUsers && <td>{query.user_name}</td>}
      <td class="query">
        <details>
          <summary>
            <code>{query.query}</code>
          </summary>
          <pre>{query.query}</pre>
          <p class="muted">Its id is {query.id}.</p>
        </details>
        {query.state === "failed" && <p class="fault">{query.error?.message.split("\n")[0]}</p>}
      </td>
      <td class="sites">{query.sites.join(", ")}</td>
      <td class="number">{duration(query.seconds)}</td>
      <td class="number">{whole(query.result_rows)}</td>
      <td class="number">{size(query.bytes)}</td>
      <td>
        {isCurrent(query) && (
          <button
            onClick={() => {
              cancel(query);
            }}
          >
            Cancel
          </button>
        )}
      </td>
    </tr>
  );
}

export function Activity(): JSX.Element {
  const [queries, fault] = [useSignal<ListedQuery[] | null>(null), useSignal("")];
  useEffect(() => {
    const refresh = async (): Promise<void> => {
      try {
        queries.value = (await get<{ queries: ListedQuery[] }>("/api/v1/queries")).queries;
        fault.value = "";
      } catch (cause) {
        fault.value = faultOf(cause).message;
      }
    };
    return poll(refresh, 1000);
  }, [queries, fault]);

  const all = queries.value ?? [];
  const current = all.filter(isCurrent);
  const listed = [...current, ...all.filter((query) => !isCurrent(query)).slice(0, MOST_ENDED)];
  const hasUsers = session.value?.is_operator ?? false;
  return (
    <main class="activity">
      <h1>{hasUsers ? "Everybody's queries" : session.value?.user ? "Your queries" : "Queries"}</h1>
      <p class="muted">
        {whole(current.length)} running or queued. The list has those of every client of this coordinator.
      </p>
      {fault.value && (
        <p role="alert" class="banner error">
          {fault}
        </p>
      )}
      {listed.length > 0 ? (
        <table>
          <thead>
            <tr>
              <th>State</th>
              <th>Started</th>
              {hasUsers && <th>User</th>}
              <th>Query</th>
              <th>Sites</th>
              <th class="number">Time</th>
              <th class="number">Rows</th>
              <th class="number">Moved</th>
              <th aria-label="Actions" />
            </tr>
          </thead>
          <tbody>
            {listed.map((query) => (
              <Entry key={query.id} query={query} hasUsers={hasUsers} />
            ))}
          </tbody>
        </table>
      ) : queries.value ? (
        <Placeholder icon={Pulse} title="No query has run yet" />
      ) : (
        !fault.value && <Placeholder title="Loading" />
      )}
    </main>
  );
}
