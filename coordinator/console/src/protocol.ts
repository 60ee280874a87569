// The JSON that the coordinator sends. The crate in coordinator/web writes it.

/** West, south, east and north. */
export type Box = [number, number, number, number];

export interface Fault {
  message: string;
  /** The character of the query that it is about, counted from 1. */
  position?: number | null;
}

export interface Provider {
  issuer: string;
  audience: string;
  client: string;
  scope: string;
  authorization_endpoint: string | null;
  token_endpoint: string | null;
}

export interface SignInWays {
  takes_tokens: boolean;
  provider: Provider | null;
}

export interface Session {
  version: string;
  user: string | null;
  is_operator: boolean;
  basemap: string | null;
  basemap_credit: string | null;
  examples: { title: string; sql: string }[];
  functions: string[];
  relations: string[];
}

export interface Column {
  name: string;
  type: string;
  is_shape: boolean;
  srid: number | null;
}

export interface TableColumn extends Column {
  sql_name: string;
  shape_type?: string | null;
  extent?: Box | null;
}

export interface Policy {
  shapes: "anywhere" | "coordinator" | "nowhere" | "blurred";
  grid: number | null;
  functions: string[];
  tested_against: string[] | null;
  distances: number[];
  min_group: number | null;
}

/** A view has only the first three fields, and may have an error. */
export interface Table {
  name: string;
  sql_name: string;
  columns: TableColumn[];
  error?: string | null;
  comment?: string;
  key?: string[];
  estimated_rows?: number | null;
  estimated_bytes?: number | null;
  policy?: Policy;
}

export interface Site {
  name: string;
  state: "up" | "down" | "refused";
  error: string | null;
  tables: Table[];
  unreadable: { name: string; error: string }[];
}

export interface Catalog {
  sites: Site[];
  views: Table[];
}

export interface ListedQuery {
  id: string;
  user_name: string | null;
  state: "queued" | "running" | "answered" | "failed" | "cancelled";
  started: string;
  seconds: number;
  sites: string[];
  result_rows: number;
  bytes: number;
  error: Fault | null;
  query: string;
}

export interface Traffic {
  name: string;
  rows: number;
  bytes: number;
  round_trips: number;
}

export type Stage = "generalized_filter" | "candidates" | "refinement" | "post_processing";

export interface Step {
  stage: Stage;
  title: string;
  details: string[];
  links: { site: string; rows: number; bytes: number; seconds: number }[];
  whole_table: { table: string; reason: string } | null;
}

export interface Ending {
  error: Fault | null;
  is_partial: boolean;
  warnings: string[];
  seconds: number;
  sites: Traffic[];
  profile: { steps: Step[]; tables: Record<string, number | null>; workers: Record<string, Share> };
}

/** One worker's part of a query. */
export interface Share {
  slices: number;
  rows: number;
  bytes: number;
  exact_tests: number;
}

export interface AnswerColumn extends Column {
  is_number: boolean;
}

export type Row = (string | null)[];

/** One point, line or polygon: the number of its row, its dimension, and x and y by turns for each ring. */
export type SentFigure = [number, 0 | 1 | 2, number[][]];

/** One line of the response to a query. */
export type Event =
  | { columns: AnswerColumn[] }
  | { rows: { cells: Row[]; earth: SentFigure[]; plane: SentFigure[]; unplaced: number } }
  | { progress: Traffic[] }
  | { end: Ending };
