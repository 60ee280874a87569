// Signing in at an OpenID Connect provider, by the authorization code flow with PKCE.

import * as oauth from "oauth4webapi";
import type { Provider } from "../protocol";
import { stored } from "../stored";

const begun = stored<{ state: string; verifier: string } | null>("sessionStorage", "sign-in", null);
const HOME = `${location.origin}/`;

/** Leaves the page. */
export async function begin(provider: Provider): Promise<void> {
  if (provider.authorization_endpoint === null) throw new Error(`${provider.issuer} does not answer.`);
  if (!isSecureContext) throw new Error("Signing in at a provider needs the console to be served over HTTPS.");
  const [state, verifier] = [oauth.generateRandomState(), oauth.generateRandomCodeVerifier()];
  begun.value = { state, verifier };
  const url = new URL(provider.authorization_endpoint);
  const parameters = {
    response_type: "code",
    client_id: provider.client,
    redirect_uri: HOME,
    scope: provider.scope,
    audience: provider.audience,
    state,
    code_challenge: await oauth.calculatePKCECodeChallenge(verifier),
    code_challenge_method: "S256",
  };
  for (const [name, value] of Object.entries(parameters)) url.searchParams.set(name, value);
  location.assign(url);
}

/** Gives an access token if the provider has just sent the user back. */
export async function finish(provider: Provider): Promise<string | null> {
  const [given, expected] = [new URLSearchParams(location.search), begun.value];
  if (!given.has("state")) return null;
  history.replaceState(null, "", "/");
  begun.value = null;
  if (expected === null) throw new Error("This sign-in was not begun in this tab.");
  const server = { issuer: provider.issuer, token_endpoint: provider.token_endpoint ?? undefined };
  const client = { client_id: provider.client };
  // The coordinator passes on an http:// endpoint only if it is on loopback.
  // eslint-disable-next-line @typescript-eslint/no-deprecated
  const options = { [oauth.allowInsecureRequests]: true };
  try {
    const code = oauth.validateAuthResponse(server, client, given, expected.state);
    const { verifier } = expected;
    const response = await oauth.authorizationCodeGrantRequest(
      server,
      client,
      oauth.None(),
      code,
      HOME,
      verifier,
      options,
    );
    return (await oauth.processAuthorizationCodeResponse(server, client, response)).access_token;
  } catch (cause) {
    const isRefusal = cause instanceof oauth.AuthorizationResponseError || cause instanceof oauth.ResponseBodyError;
    if (!isRefusal) throw cause;
    throw new Error(`The provider refused: ${cause.error_description ?? cause.error}`, { cause });
  }
}
