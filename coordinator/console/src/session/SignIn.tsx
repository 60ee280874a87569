import { useSignal } from "@preact/signals";
import type { JSX } from "preact";
import { faultOf } from "../http";
import { begin } from "./oidc";
import { signIn, ways } from "./session";
import { signedOut, signOut } from "./token";

export function SignIn(): JSX.Element {
  const typed = useSignal("");
  const provider = ways.value?.provider;
  const fail = (cause: unknown): void => {
    signOut(faultOf(cause).message);
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    const given = typed.value.trim();
    if (/^[!-~]+$/.test(given)) signIn(given).catch(fail);
    else signOut("A token has only ASCII characters, and no spaces.");
  };
  return (
    <form class="sign-in" onSubmit={submit}>
      <img src="/console/files/icon.svg" alt="" />
      <h1>Sign in to geofed</h1>
      <p class="muted">Each site decides by your name what you may see.</p>
      {signedOut.value && (
        <p role="alert" class="banner error sentence">
          {signedOut}
        </p>
      )}
      {provider && (
        <button type="button" class="primary" onClick={() => void begin(provider).catch(fail)}>
          Sign in at {new URL(provider.issuer).host}
        </button>
      )}
      {ways.value?.takes_tokens ? (
        <>
          <label>
            {provider ? "Or use a token" : "Token"}
            <input
              type="password"
              autocomplete="current-password"
              required
              autofocus={!provider}
              onInput={({ currentTarget }) => (typed.value = currentTarget.value)}
            />
          </label>
          <button class={provider ? "" : "primary"}>Sign in</button>
        </>
      ) : (
        <p>This server needs a client certificate. Install yours in the browser, and load the page again.</p>
      )}
    </form>
  );
}
