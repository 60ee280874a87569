//! Access tokens that an organisation's own OpenID Connect provider has signed.

mod keys;
mod signature;

use jsonwebtoken::errors::ErrorKind as Fault;
use jsonwebtoken::{Validation, decode, decode_header};
use serde_json::{Map, Value};

pub use self::keys::Endpoints;
use self::keys::Keys;
use super::Identity;
use crate::{Error, ErrorKind, Result};

/// How many seconds the issuer's clock may differ from this one.
const LEEWAY: u64 = 30;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
#[group(id = "oidc")]
pub struct Options {
    /// Accept access tokens that this OpenID Connect provider has signed
    #[arg(long, value_name = "URL", requires = "oidc_audience")]
    oidc_issuer: Option<String>,

    /// The audience that those tokens must be for
    #[arg(long, value_name = "TEXT", requires = "oidc_issuer")]
    oidc_audience: Option<String>,

    /// The claim that holds the caller's name. Users must not be able to change it [default: sub]
    #[arg(long, value_name = "CLAIM", requires = "oidc_issuer")]
    oidc_name_claim: Option<String>,

    /// The claim that lists the caller's groups. Dots lead into a nested one [default: groups]
    #[arg(long, value_name = "CLAIM", requires = "oidc_issuer")]
    oidc_groups_claim: Option<String>,
}

/// What a browser needs to get an access token.
#[derive(Clone, Debug)]
pub struct Provider {
    pub issuer: String,
    pub audience: String,
    /// `None` while the issuer has not told them.
    pub endpoints: Option<Endpoints>,
}

pub(super) struct Issuer {
    audience: String,
    keys: Keys,
    validation: Validation,
    name_claim: String,
    groups_claim: String,
}

impl Issuer {
    /// It does not ask the issuer yet.
    pub(super) fn new(options: &Options) -> Result<Option<Self>> {
        let (Some(issuer), Some(audience)) = (&options.oidc_issuer, &options.oidc_audience) else {
            return Ok(None);
        };
        // Failure means that it is installed already.
        let _ = signature::PROVIDER.install_default();
        let mut validation = Validation::default();
        validation.set_issuer(&[issuer]);
        validation.set_audience(&[audience]);
        validation.set_required_spec_claims(&["iss", "aud", "exp"]);
        (validation.leeway, validation.validate_nbf) = (LEEWAY, true);
        let claim = |given: &Option<String>, default: &str| given.clone().unwrap_or(default.into());
        Ok(Some(Self {
            keys: Keys::new(issuer).map_err(|error| error.context("--oidc-issuer"))?,
            audience: audience.clone(),
            validation,
            name_claim: claim(&options.oidc_name_claim, "sub"),
            groups_claim: claim(&options.oidc_groups_claim, "groups"),
        }))
    }

    pub(super) async fn fetch_keys(&self) {
        self.keys.refresh().await;
    }

    pub(super) async fn provider(&self) -> Provider {
        if self.keys.endpoints().is_none() {
            self.keys.refresh().await;
        }
        Provider {
            issuer: self.keys.issuer.clone(),
            audience: self.audience.clone(),
            endpoints: self.keys.endpoints(),
        }
    }

    /// Fetches the keys if they are old, or if the token may be signed with a new one.
    pub(super) async fn prepare_for(&self, token: &str) {
        let Ok(header) = decode_header(token) else {
            return;
        };
        let is_unknown = match &header.kid {
            Some(id) => self.keys.named(Some(id)).is_empty(),
            None => self.holder(token).is_err(),
        };
        if is_unknown || self.keys.are_old() {
            self.keys.refresh().await;
        }
    }

    pub(super) fn holder(&self, token: &str) -> Result<Identity> {
        let header = decode_header(token).map_err(|_| refusal("is malformed or not signed"))?;
        let mut validation = self.validation.clone();
        validation.algorithms = vec![header.alg];
        let mut cause = "is not signed with a key of this server's issuer".to_owned();
        for key in self.keys.named(header.kid.as_deref()) {
            cause = match decode(token, &key, &validation).map_err(|error| error.into_kind()) {
                Ok(decoded) => return self.identity(&decoded.claims),
                Err(Fault::ExpiredSignature) => "has expired".into(),
                Err(Fault::ImmatureSignature) => "is not valid yet".into(),
                Err(Fault::InvalidIssuer) => "is from another issuer".into(),
                Err(Fault::InvalidAudience) => "is for another audience".into(),
                Err(Fault::MissingRequiredClaim(claim)) => format!("lacks the claim {claim}"),
                Err(_) => cause,
            };
        }
        Err(refusal(&cause))
    }

    fn identity(&self, claims: &Map<String, Value>) -> Result<Identity> {
        // A claim's own name may be a URL, with dots in it.
        let claim = |name: &str| {
            claims.get(name).or_else(|| {
                let mut path = name.split('.');
                let first = claims.get(path.next()?)?;
                path.try_fold(first, |value, key| value.get(key))
            })
        };
        let name = claim(&self.name_claim)
            .and_then(Value::as_str)
            .filter(|name| !name.is_empty());
        let name = name.ok_or_else(|| refusal(&format!("lacks the claim {}", self.name_claim)))?;
        // Anybody can enter somebody else's address at some providers.
        if self.name_claim == "email" && claims.get("email_verified") == Some(&Value::Bool(false)) {
            return Err(refusal("has an email address that is not verified"));
        }
        let groups = match claim(&self.groups_claim) {
            Some(Value::Array(groups)) => groups.iter().collect(),
            one => Vec::from_iter(one),
        };
        Ok(Identity {
            name: name.to_owned(),
            groups: groups
                .into_iter()
                .filter_map(Value::as_str)
                .map(String::from)
                .collect(),
        })
    }
}

fn refusal(cause: &str) -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        format_args!("the access token {cause}"),
    )
}
