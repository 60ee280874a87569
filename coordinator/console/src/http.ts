// Requests to the coordinator, with the user's token.

import type { Fault } from "./protocol";
import { signOut, token } from "./session/token";

export class Refusal extends Error implements Fault {
  constructor(
    message: string,
    readonly status = 0,
    readonly position: number | null = null,
  ) {
    super(message);
  }
}

export function faultOf(cause: unknown): Fault {
  return cause instanceof Error ? cause : { message: String(cause) };
}

export async function request(path: string, init: RequestInit = {}): Promise<Response> {
  const sent = token.peek();
  const headers = new Headers(sent === null ? {} : { authorization: `Bearer ${sent}` });
  const response = await fetch(path, { ...init, headers }).catch(() => {
    throw new Refusal("The coordinator does not answer.");
  });
  if (response.ok) return response;
  const body = (await response.json().catch(() => ({}))) as { error?: Fault };
  const message = body.error?.message ?? `The server answered with status ${response.status}.`;
  if (response.status === 401 && sent === token.peek()) signOut(sent === null ? "" : message);
  throw new Refusal(message, response.status, body.error?.position);
}

export async function get<T>(path: string): Promise<T> {
  return (await (await request(path)).json()) as T;
}

/** Each line of a response, as it arrives. */
export async function* lines(response: Response): AsyncGenerator<string> {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let begun = "";
  for (let read = await reader?.read(); read?.value !== undefined; read = await reader?.read()) {
    const parts = read.value.split("\n");
    parts[0] = begun + (parts[0] ?? "");
    begun = parts.pop() ?? "";
    yield* parts;
  }
}

/** Calls `work` now, and again each time that it has been done for so long, while the page is visible. */
export function poll(work: () => Promise<void>, milliseconds: number): () => void {
  let timer: number | undefined;
  let isStopped = false;
  const round = async (isFirst: boolean): Promise<void> => {
    if (isFirst || !document.hidden) await work();
    if (!isStopped) timer = window.setTimeout(() => void round(false), milliseconds);
  };
  void round(true);
  return () => {
    isStopped = true;
    clearTimeout(timer);
  };
}
