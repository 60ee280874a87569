// The user's token, which lasts as long as the browser's tab.

import { signal } from "@preact/signals";
import { stored } from "../stored";

export const token = stored<string | null>("sessionStorage", "token", null);

/** `null` unless the user must sign in. Then it is the cause, or empty. */
export const signedOut = signal<string | null>(null);

export function signOut(cause: string): void {
  token.value = null;
  signedOut.value = cause;
}
