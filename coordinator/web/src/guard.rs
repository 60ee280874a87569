//! The checks that a request passes before its handler, and the headers that every response gets.

use axum::extract::{Extension, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use geofed_shared::serving::{Call, Presented};
use geofed_shared::{Error, Result};
use http::header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderValue, Method, Version};

use crate::connection::Client;
use crate::{Failure, Options, State};

const HEADERS: [(&str, &str); 5] = [
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "strict-origin"),
    ("x-content-type-options", "nosniff"),
];

/// A browser sends requests for any page that it shows, with its place in the network and its certificates.
pub(crate) async fn protect(
    web: State,
    Extension(client): Extension<Client>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match check(&request, &web.options, client.access.has_tls()) {
        Ok(()) => next.run(request).await,
        Err(error) => Failure::from(error).into_response(),
    };
    let headers = response.headers_mut();
    for (name, value) in HEADERS {
        headers
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    if let Ok(policy) = content_policy(&web.options, "", "").try_into() {
        headers.entry(CONTENT_SECURITY_POLICY).or_insert(policy);
    }
    response
}

fn check(request: &Request, options: &Options, has_tls: bool) -> Result<()> {
    let header = |name: &str| {
        let value = request.headers().get(name);
        value.map(|value| value.to_str().unwrap_or_default())
    };
    if request.version() < Version::HTTP_11 {
        return Err(Error::unsupported(
            "use HTTP/1.1, since HTTP/1.0 cannot tell a whole answer from one that broke off",
        ));
    }
    let authority = header(HOST.as_str()).and_then(|host| host.parse::<Authority>().ok());
    let authority = authority.ok_or_else(|| Error::invalid("the request names no host"))?;
    if !options.knows_host(authority.host()) {
        return Err(Error::denied(format_args!(
            "this server is not known as {}; its operator can allow that name with --web-host",
            authority.host()
        )));
    }
    // A proxy in front may have added the TLS.
    let is_own = |origin: &str| match origin.split_once("://") {
        Some((scheme, rest)) => {
            (scheme == "https" || scheme == "http" && !has_tls) && authority == *rest
        }
        None => false,
    };
    let follows_link = request.method() == Method::GET && request.uri().path() == "/";
    let is_foreign = |site| !matches!(site, "same-origin" | "none") && !follows_link;
    if !header(ORIGIN.as_str()).is_none_or(is_own)
        || header("sec-fetch-site").is_some_and(is_foreign)
    {
        return Err(Error::denied(
            "a page of another origin may not use this server",
        ));
    }
    Ok(())
}

/// `styles` and `servers` are further sources of those kinds.
pub(crate) fn content_policy(options: &Options, styles: &str, servers: &str) -> String {
    let maps = options.basemap_origins().collect::<Vec<_>>().join(" ");
    format!(
        "default-src 'none'; script-src 'self'; worker-src 'self'; style-src 'self' {styles}; \
         img-src 'self' data: blob: {maps}; connect-src 'self' blob: {maps} {servers}; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
}

/// Gives the request its `Caller`.
pub(crate) async fn authenticate(
    web: State,
    Extension(Client {
        access,
        address,
        chain,
    }): Extension<Client>,
    mut request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let header = request.headers().get(AUTHORIZATION);
    let token = header.map(|header| Presented::parse(header.as_bytes()).unwrap_or_default());
    access.prepare_for(token.as_ref()).await;
    let call = Call {
        identity: access.identify(address, token.as_ref(), chain.as_deref())?,
        ..Call::new(request.headers())
    };
    request.extensions_mut().insert(web.engine.caller(call));
    Ok(next.run(request).await)
}
