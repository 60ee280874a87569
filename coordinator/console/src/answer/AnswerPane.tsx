// The pane beneath the editor: a query's progress, its failure, or its rows and its plan.

import { signal, useSignal } from "@preact/signals";
import { CircleSlash, Inbox, Pencil, Table2 } from "lucide";
import type { JSX } from "preact";
import { useEffect } from "preact/hooks";
import { IconButton, Placeholder, Tabs } from "../controls";
import { draft, replaceText } from "../editor/editor";
import { count, duration, size, whole } from "../format";
import { session } from "../session/session";
import { current, running, setback, type Answer, type Running } from "./answers";
import { Download } from "./Download";
import { bytesOf, Plan, tableBytes } from "./Plan";
import { Rows } from "./Rows";

const TABS = ["Table", "Plan"] as const;
const tab = signal<(typeof TABS)[number]>("Table");

function Progress({ query }: { query: Running }): JSX.Element {
  const now = useSignal(performance.now());
  useEffect(() => {
    const timer = setInterval(() => (now.value = performance.now()), 100);
    return () => {
      clearInterval(timer);
    };
  }, [now]);
  return (
    <Placeholder title={query.isPlanned ? "Running" : "Starting"}>
      <p>
        {(Math.max(now.value - query.began, 0) / 1000).toFixed(1)} s, {count(query.rows, "row")} so far
      </p>
      <table class="traffic">
        <tbody>
          {query.sites.map((site) => (
            <tr key={site.name}>
              <th>{site.name}</th>
              <td>{count(site.rows, "row")}</td>
              <td>{size(site.bytes)}</td>
            </tr>
          ))}
        </tbody>
      </table>
    </Placeholder>
  );
}

function Welcome(): JSX.Element {
  const example = session.value?.examples[0];
  return (
    <Placeholder icon={Table2} title="No answer yet">
      <p>Write a query and press Ctrl+Enter, or click a table to preview it.</p>
      {example && draft.value === "" && (
        <button
          onClick={() => {
            replaceText(example.sql);
          }}
        >
          Start with an example
        </button>
      )}
    </Placeholder>
  );
}

function Shown({ answer }: { answer: Answer }): JSX.Element {
  const { ending, rows } = answer;
  const held = tableBytes(ending);
  return (
    <>
      <div class="toolbar">
        <Tabs label="Answer" names={TABS} chosen={tab} />
        <span class="spacer" />
        {answer.sql !== draft.value && (
          <IconButton
            of={Pencil}
            label="Put this answer's query in the editor"
            onClick={() => {
              replaceText(answer.sql);
            }}
          />
        )}
        <Download answer={answer} />
      </div>
      {ending.is_partial && (
        <p class="banner warning">
          This is only a part of the answer: its first {count(rows.length, "row")}. Download has them all.
        </p>
      )}
      {answer.unplaced > 0 && (
        <p class="banner warning">
          The map leaves out {count(answer.unplaced, "shape")} with coordinates that are no place in their CRS.
        </p>
      )}
      {ending.warnings.map((warning) => (
        <p key={warning} class="banner warning sentence">
          {warning}
        </p>
      ))}
      {tab.value === "Plan" ? (
        <Plan ending={ending} />
      ) : rows.length > 0 ? (
        <Rows key={answer.id} answer={answer} />
      ) : (
        <Placeholder icon={Inbox} title="No rows">
          <p>The query ran, and nothing met its conditions.</p>
        </Placeholder>
      )}
      <footer>
        <span role="status">
          <b>{ending.is_partial ? `First ${whole(rows.length)} rows` : count(rows.length, "row")}</b> in{" "}
          {duration(ending.seconds)}
        </span>
        {ending.sites.length > 0 && (
          <button class="text" onClick={() => (tab.value = "Plan")}>
            Moved {size(bytesOf(ending.sites))}
            {held ? `; the tables hold about ${size(held)}` : ""}
          </button>
        )}
      </footer>
    </>
  );
}

function Contents(): JSX.Element {
  if (running.value) return <Progress query={running.value} />;
  if (setback.value === "cancelled") {
    return (
      <Placeholder icon={CircleSlash} title="Cancelled">
        <p>The query has been stopped, at its sites too.</p>
      </Placeholder>
    );
  }
  if (setback.value) {
    const [cause, ...place] = setback.value.message.split("\n");
    return (
      <div role="alert" class="failure">
        <h2>The query failed</h2>
        <p class="cause">{cause}</p>
        {place.length > 0 && <pre>{place.join("\n")}</pre>}
      </div>
    );
  }
  return current.value ? <Shown answer={current.value} /> : <Welcome />;
}

export function AnswerPane(): JSX.Element {
  return (
    <section class="answer" aria-label="Answer" aria-busy={running.value !== null}>
      <Contents />
    </section>
  );
}
