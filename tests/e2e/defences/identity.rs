//! Access tokens of an issuer that the test starts, and rules that name groups.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use geofed_shared::protocol::v1::QueryRequest;
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
    RsaPublicKeyComponents,
};
use serde_json::{Value, json};

use super::*;
use crate::servers::program;

const COUNT: &str = "SELECT count(*) FROM birds.nests";

enum Key {
    Rsa(RsaKeyPair),
    Curve(EcdsaKeyPair),
}

impl Key {
    fn rsa() -> Self {
        let openssl = |arguments: &str, input: &[u8]| {
            let mut command = Command::new(program("openssl"));
            let mut child = command
                .args(arguments.split(' '))
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            child.stdin.take().unwrap().write_all(input).unwrap();
            child.wait_with_output().unwrap().stdout
        };
        Self::Rsa(
            RsaKeyPair::from_pkcs8(&openssl(
                "pkcs8 -topk8 -nocrypt -outform DER",
                &openssl("genrsa 2048", b""),
            ))
            .unwrap(),
        )
    }

    fn curve() -> Self {
        let secret = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
        Self::Curve(
            EcdsaKeyPair::from_pkcs8(&ES256, secret.as_ref(), &SystemRandom::new()).unwrap(),
        )
    }

    fn published(&self, id: &str) -> Value {
        match self {
            Self::Rsa(key) => {
                let RsaPublicKeyComponents::<Vec<u8>> { n, e } = key.public().into();
                json!({ "kid": id, "kty": "RSA", "use": "sig", "n": BASE64.encode(n), "e": BASE64.encode(e) })
            }
            Self::Curve(key) => {
                let (x, y) = key.public_key().as_ref()[1..].split_at(32);
                json!({ "kid": id, "kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y) })
            }
        }
    }

    fn sign(&self, id: &str, claims: &Value) -> String {
        let algorithm = if matches!(self, Self::Rsa(_)) {
            "RS256"
        } else {
            "ES256"
        };
        let (text, random) = (unsigned(algorithm, id, claims), SystemRandom::new());
        let mut signature = vec![0; 256];
        match self {
            Self::Rsa(key) => key
                .sign(&RSA_PKCS1_SHA256, &random, text.as_bytes(), &mut signature)
                .unwrap(),
            Self::Curve(key) => {
                signature = key
                    .sign(&random, text.as_bytes())
                    .unwrap()
                    .as_ref()
                    .to_vec()
            }
        }
        format!("{text}.{}", BASE64.encode(signature))
    }
}

fn unsigned(algorithm: &str, id: &str, claims: &Value) -> String {
    [&json!({ "alg": algorithm, "kid": id }), claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".")
}

struct Issuer {
    url: String,
    keys: Arc<Mutex<Vec<Value>>>,
}

impl Issuer {
    async fn start(keys: Vec<Value>) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, keys) = (
            format!("http://{}", listener.local_addr().unwrap()),
            Arc::new(Mutex::new(keys)),
        );
        let (discovery, shared) = (
            json!({ "issuer": url, "jwks_uri": format!("{url}/keys") }).to_string(),
            keys.clone(),
        );
        let routes = axum::Router::new()
            .route(
                "/.well-known/openid-configuration",
                axum::routing::get(async move || discovery),
            )
            .route(
                "/keys",
                axum::routing::get(async move || {
                    json!({ "keys": *shared.lock().unwrap() }).to_string()
                }),
            );
        tokio::spawn(axum::serve(listener, routes).into_future());
        Self { url, keys }
    }

    async fn sites(&self, rules: &str) -> Sites {
        Sites::serving(
            rules,
            &[
                "--oidc-issuer",
                &self.url,
                "--oidc-audience=geofed",
                "--oidc-groups-claim=realm.roles",
            ],
        )
        .await
    }

    /// Those of a good token, with some changes.
    fn claims(&self, changes: Value) -> Value {
        let mut claims = json!({ "iss": self.url, "aud": ["maps", "geofed"], "sub": "ann", "exp": 9_000_000_000_u64 });
        let all = claims.as_object_mut().unwrap();
        all.extend(changes.as_object().unwrap().clone());
        all.retain(|_, value| !value.is_null());
        claims
    }
}

async fn over_grpc(sites: &Sites, token: &str) -> Result<String, String> {
    let mut request = tonic::Request::new(QueryRequest {
        sql: COUNT.into(),
        ..QueryRequest::default()
    });
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    let answer = sites
        .client()
        .send(request)
        .await
        .map_err(|error| error.message().to_owned())?;
    Ok(answer.rows()[0][0].clone().unwrap())
}

async fn over_postgres(sites: &Sites, token: &str) -> Result<String, String> {
    let message = |error: tokio_postgres::Error| error.as_db_error().unwrap().message().to_owned();
    let mut config: tokio_postgres::Config =
        sites.federation.coordinator.postgres().parse().unwrap();
    let (client, connection) = config
        .password(token)
        .connect(tokio_postgres::NoTls)
        .await
        .map_err(message)?;
    tokio::spawn(connection);
    Ok(client
        .query_one(COUNT, &[])
        .await
        .map_err(message)?
        .get::<_, i64>(0)
        .to_string())
}

#[tokio::test(flavor = "multi_thread")]
async fn both_ports_take_only_good_tokens_and_follow_the_keys_as_they_rotate() {
    let (first, second, foreign) = (Key::rsa(), Key::curve(), Key::curve());
    let issuer = Issuer::start(vec![
        json!({ "kty": "of the future" }),
        first.published("1"),
    ])
    .await;
    let sites = issuer
        .sites("[[rule]]\nanalysts = ['ann']\ntables.'*' = {}")
        .await;
    let (good, with) = (issuer.claims(json!({})), |changes| {
        first.sign("1", &issuer.claims(changes))
    });
    let expect = async |token: &str, outcome: Result<&str, &str>| {
        for got in [
            over_postgres(&sites, token).await,
            over_grpc(&sites, token).await,
        ] {
            match (&got, outcome) {
                (Ok(count), Ok(expected)) if count == expected => {}
                (Err(message), Err(cause))
                    if message.contains(cause) && !message.contains(token) => {}
                _ => panic!("{got:?}, and not {outcome:?}"),
            }
        }
    };
    let by_secret = unsigned("HS256", "1", &good);
    let secret = ring::hmac::Key::new(
        ring::hmac::HMAC_SHA256,
        first.published("1")["n"].as_str().unwrap().as_bytes(),
    );
    let by_secret = format!(
        "{by_secret}.{}",
        BASE64.encode(ring::hmac::sign(&secret, by_secret.as_bytes()))
    );
    let forged = unsigned("RS256", "1", &good)
        + "."
        + with(json!({ "sub": "bo" })).rsplit('.').next().unwrap();
    for (token, outcome) in [
        (with(json!({})), Ok("135")),
        (
            with(json!({ "sub": "bo" })),
            Err("no rule for coordinator (none) and analyst bo"),
        ),
        (with(json!({ "exp": 1_000_000_000 })), Err("has expired")),
        (with(json!({ "exp": null })), Err("lacks the claim exp")),
        (
            with(json!({ "nbf": 8_000_000_000_u64 })),
            Err("not valid yet"),
        ),
        (
            with(json!({ "iss": "https://other.example" })),
            Err("another issuer"),
        ),
        (with(json!({ "aud": "maps" })), Err("another audience")),
        (foreign.sign("1", &good), Err("not signed with a key")),
        (forged, Err("not signed with a key")),
        (by_secret, Err("not signed with a key")),
        (
            unsigned("none", "1", &good) + ".",
            Err("malformed or not signed"),
        ),
        (second.sign("2", &good), Err("not signed with a key")),
    ] {
        expect(&token, outcome).await;
    }
    *issuer.keys.lock().unwrap() = vec![second.published("2")];
    expect(&second.sign("2", &good), Ok("135")).await;
    expect(&first.sign("1", &good), Err("not signed with a key")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_can_name_groups_and_each_analyst_has_a_quota_of_their_own() {
    let key = Key::curve();
    let issuer = Issuer::start(vec![key.published("1")]).await;
    let sites = issuer.sites(
        "[[rule]]\ngroups = ['rangers']\ntables.'*' = {}\n\
         [[rule]]\nname = 'guests'\nanalyst_quota = { queries = 1, period = '50 years' }\ntables.nests = { rows = 'ward = 1' }",
    ).await;
    for (name, groups, expected) in [
        ("ann", json!(["staff", "rangers"]), Some("135")),
        ("ann", json!(["staff"]), Some("3")),
        ("ann", json!([]), None),
        ("bo", json!("staff"), Some("3")),
        ("bo", json!("rangers"), Some("135")),
    ] {
        let token = key.sign(
            "1",
            &issuer.claims(json!({ "sub": name, "realm": { "roles": groups } })),
        );
        let got = over_grpc(&sites, &token).await;
        assert_eq!(got.as_deref().ok(), expected, "{name} in {groups}: {got:?}");
        assert!(
            got.err()
                .is_none_or(|message| message.contains("for each analyst"))
        );
    }
}
