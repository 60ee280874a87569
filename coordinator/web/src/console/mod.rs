//! What only the console asks for. Its source is in `coordinator/console`.

mod bundle;
mod rows;
mod run;

use axum::extract::Extension;
use geofed_catalog::Caller;
use serde_json::json;

pub(crate) use self::bundle::{file, page};
pub(crate) use self::run::run;
use crate::connection::Client;
use crate::{Failure, Json, State};

/// The ways to sign in. It is open to everybody.
pub(crate) async fn sign_in(web: State, Extension(client): Extension<Client>) -> Json {
    let provider = match &web.options.web_oidc_client {
        Some(_) => client.access.provider().await,
        None => None,
    };
    let provider = provider.map(|provider| {
        let endpoints = provider.endpoints.as_ref();
        json!({
            "issuer": provider.issuer,
            "audience": provider.audience,
            "client": web.options.web_oidc_client,
            "scope": web.options.web_oidc_scope.as_deref().unwrap_or("openid"),
            "authorization_endpoint": endpoints.map(|own| own.authorization.as_str()),
            "token_endpoint": endpoints.map(|own| own.token.as_str()),
        })
    });
    Json(json!({ "takes_tokens": client.access.takes_tokens(), "provider": provider }))
}

/// Who the user is, and what the console needs to begin.
pub(crate) async fn session(
    web: State,
    Extension(caller): Extension<Caller>,
) -> Result<Json, Failure> {
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "user": caller.analyst,
        "is_operator": web.engine.viewer(&caller).is_operator,
        "basemap": web.options.web_basemap,
        "basemap_credit": web.options.web_basemap_credit,
        "examples": web.examples,
        "functions": geofed_sql::function_names(),
        "relations": web.engine.relations()?,
    })))
}
