//! An issuer's signing keys, found through OpenID Connect Discovery and fetched again as they rotate.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use url::{Host, Url};

use crate::{Error, Result};

/// A key that the issuer has withdrawn works this much longer at most.
const OLDEST: Duration = Duration::from_secs(300);

/// However many strangers name unknown keys, the issuer is asked no more often than this.
const PAUSE: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Keys {
    pub(super) issuer: String,
    client: reqwest::Client,
    known: Mutex<Known>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    /// Each with its id.
    keys: Vec<(Option<String>, Arc<DecodingKey>)>,
    endpoints: Option<Endpoints>,
    /// When the last fetch ended, whether or not it worked.
    asked: Option<Instant>,
}

/// Where a browser signs in.
#[derive(Clone, Debug)]
pub struct Endpoints {
    pub authorization: Url,
    pub token: Url,
}

impl Keys {
    pub(super) fn new(issuer: &str) -> Result<Self> {
        must_be_private(issuer)?;
        let client = reqwest::Client::builder()
            .timeout(TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        Ok(Self {
            issuer: issuer.to_owned(),
            client: client.build().map_err(Error::internal)?,
            known: Mutex::default(),
            fetching: ().into(),
        })
    }

    /// All of them, if a token does not say which key signed it.
    pub(super) fn named(&self, id: Option<&str>) -> Vec<Arc<DecodingKey>> {
        let known = self.known.lock();
        let fitting = known
            .keys
            .iter()
            .filter(|(own, _)| id.is_none() || own.as_deref() == id);
        fitting.map(|(_, key)| Arc::clone(key)).collect()
    }

    pub(super) fn endpoints(&self) -> Option<Endpoints> {
        self.known.lock().endpoints.clone()
    }

    pub(super) fn are_old(&self) -> bool {
        self.known
            .lock()
            .asked
            .is_none_or(|asked| asked.elapsed() > OLDEST)
    }

    /// Callers that come together share one fetch. If it fails, the keys stay as they are.
    pub(super) async fn refresh(&self) {
        let wanted = Instant::now();
        let _turn = self.fetching.lock().await;
        let asked = self.known.lock().asked;
        match asked {
            Some(asked) if asked > wanted => return,
            Some(asked) => tokio::time::sleep_until(asked + PAUSE).await,
            None => {}
        }
        // A caller that hangs up midway must not spare the next one the pause.
        self.known.lock().asked = Some(Instant::now());
        let fetched = self.fetch().await;
        let mut known = self.known.lock();
        known.asked = Some(Instant::now());
        match fetched {
            Ok(keys) => known.keys = keys,
            Err(error) => {
                tracing::warn!(issuer = self.issuer, %error, "cannot fetch the issuer's keys")
            }
        }
    }

    async fn fetch(&self) -> Result<Vec<(Option<String>, Arc<DecodingKey>)>> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
            jwks_uri: String,
            authorization_endpoint: Option<String>,
            token_endpoint: Option<String>,
        }
        #[derive(Deserialize)]
        struct KeySet {
            keys: Vec<serde_json::Value>,
        }
        let base = self.issuer.trim_end_matches('/');
        let found: Discovery = self
            .get(&format!("{base}/.well-known/openid-configuration"))
            .await?;
        if found.issuer != self.issuer {
            return Err(Error::invalid(format_args!(
                "it calls itself {}",
                found.issuer
            )));
        }
        let endpoint = |url: Option<String>| must_be_private(&url?).ok();
        let endpoints = endpoint(found.authorization_endpoint).zip(endpoint(found.token_endpoint));
        self.known.lock().endpoints = endpoints.map(|(authorization, token)| Endpoints {
            authorization,
            token,
        });
        let set: KeySet = self.get(&found.jwks_uri).await?;
        // A set may also hold keys for encryption, and keys of kinds that are unknown here.
        let usable = set.keys.into_iter().filter_map(|key| {
            let key: Jwk = serde_json::from_value(key).ok()?;
            let signs = matches!(
                key.common.public_key_use,
                None | Some(PublicKeyUse::Signature)
            );
            let public = DecodingKey::from_jwk(&key).ok().filter(|_| signs)?;
            Some((key.common.key_id, Arc::new(public)))
        });
        Ok(usable.collect())
    }

    async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<T> {
        must_be_private(url)?;
        let body = async {
            self.client
                .get(url)
                .send()
                .await?
                .error_for_status()?
                .bytes()
                .await
        };
        let body = body.await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                cause.source()
            });
            Error::unavailable(itertools::join(causes, ": "))
        })?;
        serde_json::from_slice(&body).map_err(|cause| Error::invalid(cause).context(url))
    }
}

/// Whoever could change the keys on their way could log in as anybody.
fn must_be_private(url: &str) -> Result<Url> {
    let is_private = |url: &Url| match (url.scheme(), url.host()) {
        ("https", _) | ("http", Some(Host::Domain("localhost"))) => true,
        ("http", Some(Host::Ipv4(address))) => address.is_loopback(),
        ("http", Some(Host::Ipv6(address))) => address.is_loopback(),
        _ => false,
    };
    let private = Url::parse(url).ok().filter(is_private);
    private.ok_or_else(|| Error::invalid(format_args!("{url} is no https:// URL")))
}
