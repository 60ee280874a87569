// Who the user is.

import { signal } from "@preact/signals";
import { faultOf, get } from "../http";
import type { Session, SignInWays } from "../protocol";
import { finish } from "./oidc";
import { signedOut, signOut, token } from "./token";

export const session = signal<Session | null>(null);
export const ways = signal<SignInWays | null>(null);

/** Why the console cannot begin. */
export const failure = signal<string | null>(null);

export async function connect(): Promise<void> {
  failure.value = null;
  try {
    ways.value = await get<SignInWays>("/console/sign-in");
    const { provider } = ways.value;
    const granted = provider && (await finish(provider).catch(refuse));
    if (granted) token.value = granted;
    if (granted !== undefined) await signIn(token.value);
  } catch (cause) {
    if (signedOut.value === null) failure.value = faultOf(cause).message;
  }
}

function refuse(cause: unknown): undefined {
  signOut(faultOf(cause).message);
}

export async function signIn(given: string | null): Promise<void> {
  token.value = given;
  const latest = await get<Session>("/console/session");
  // One user must not find the answers of the one before.
  if (session.value && session.value.user !== latest.user) {
    location.reload();
    return;
  }
  session.value ??= latest;
  signedOut.value = null;
}

export function leave(): void {
  sessionStorage.clear();
  location.reload();
}
