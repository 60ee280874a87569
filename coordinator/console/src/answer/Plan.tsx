// What an answer cost: the bytes that moved, and a diagram of the steps and the sites that they asked.

import { TriangleAlert } from "lucide";
import { Fragment, type JSX } from "preact";
import { Icon } from "../controls";
import { count, duration, rough, size } from "../format";
import type { Ending, Share, Stage, Step } from "../protocol";

const STAGES: Record<Stage, [name: string, meaning: string]> = {
  generalized_filter: ["Generalized filter", "The conditions on boxes that the spatial conditions imply"],
  candidates: ["Candidates", "The rows that pass the filter"],
  refinement: ["Refinement", "The test of exact shapes"],
  post_processing: ["Post-processing", "The output's columns, groups and order"],
};

/** To pull all of a smaller table is often the best plan. */
const LARGE_BYTES = 1e6;

export const bytesOf = (links: { bytes: number }[]): number => links.reduce((sum, link) => sum + link.bytes, 0);

/** `null` if a site does not tell the size of its table. */
export function tableBytes({ profile }: Ending): number | null {
  return Object.values(profile.tables).reduce<number | null>(
    (sum, bytes) => (sum === null || bytes === null ? null : sum + bytes),
    0,
  );
}

function Cost({ ending }: { ending: Ending }): JSX.Element {
  const [moved, held] = [bytesOf(ending.sites), tableBytes(ending)];
  const bar = (bytes: number): JSX.Element => (
    <span class="bar" style={{ width: `${(100 * bytes) / Math.max(moved, held ?? 0)}%` }} />
  );
  return (
    <section class="cost" aria-label="Cost">
      <span>Moved</span>
      <span class="moved">{bar(moved)}</span>
      <b>{size(moved)}</b>
      <span>The tables</span>
      <span>{held !== null && bar(held)}</span>
      <b>{held === null ? "size unknown" : `about ${size(held)}`}</b>
      <p class="muted">
        {held ? `That is ${rough((100 * moved) / held)}% of the tables' estimated size. ` : ""}
        {ending.sites
          .map((site) => `${site.name}: ${size(site.bytes)} in ${count(site.round_trips, "round trip")}.`)
          .join(" ")}
      </p>
    </section>
  );
}

function Workers({ shares }: { shares: [address: string, share: Share][] }): JSX.Element {
  const most = Math.max(1, ...shares.map(([, share]) => share.bytes));
  return (
    <section class="cost workers" aria-label="Workers">
      {shares.map(([address, share]) => (
        <Fragment key={address}>
          <span>Worker {address}</span>
          <span class="moved">
            <span class="bar" style={{ width: `${(100 * share.bytes) / most}%` }} />
          </span>
          <span>
            {count(share.slices, "slice")}, {count(share.rows, "row")}, <b>{size(share.bytes)}</b>
          </span>
        </Fragment>
      ))}
    </section>
  );
}

function StepItem({ step }: { step: Step }): JSX.Element {
  const [[name, meaning], whole] = [STAGES[step.stage], step.whole_table];
  return (
    <li class={step.stage}>
      <div class="step">
        <small class="stage" title={meaning}>
          {name}
        </small>
        <h3>{step.title}</h3>
        {step.details.map((line, at) => (
          <p key={at} class="detail">
            {line}
          </p>
        ))}
        {whole && (
          <p class={`whole ${bytesOf(step.links) >= LARGE_BYTES ? "large" : ""}`}>
            <Icon of={TriangleAlert} />
            <span>
              It pulls every row of <b>{whole.table}</b>, because {whole.reason}.
            </span>
          </p>
        )}
      </div>
      {step.links.length > 0 && (
        <ul class="links">
          {step.links.map((link) => (
            <li key={link.site}>
              <span class="link">
                <span>
                  {count(link.rows, "row")}, <b>{size(link.bytes)}</b>
                </span>
                <span class="muted">{duration(link.seconds)}</span>
              </span>
              <span class="site" title={link.site}>
                {link.site}
              </span>
            </li>
          ))}
        </ul>
      )}
    </li>
  );
}

export function Plan({ ending }: { ending: Ending }): JSX.Element {
  const shares = Object.entries(ending.profile.workers);
  return (
    <div class="plan" tabIndex={0}>
      {ending.sites.length > 0 ? <Cost ending={ending} /> : <p class="muted">This query asked no site.</p>}
      {shares.length > 0 && <Workers shares={shares} />}
      {ending.sites.length > 0 && (
        <div class="lanes">
          <span>{shares.length > 0 ? "Workers and coordinator" : "Coordinator"}</span>
          <span>Sites</span>
        </div>
      )}
      <ol aria-label="Steps">
        {ending.profile.steps.map((step, at) => (
          <StepItem key={at} step={step} />
        ))}
      </ol>
    </div>
  );
}
