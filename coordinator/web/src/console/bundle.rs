//! The console's files, which `scripts/console` builds and the binary embeds.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::sync::OnceLock;

use axum::extract::{Extension, Path};
use axum::response::{IntoResponse, Response};
use flate2::Compression;
use flate2::read::GzEncoder;
use geofed_shared::Error;
use geofed_shared::serving::compute;
use http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG,
    IF_NONE_MATCH, VARY,
};
use http::{HeaderMap, StatusCode};

use crate::connection::Client;
use crate::guard::content_policy;
use crate::options::origin;
use crate::{Failure, State};

const PAGE: &str = include_str!("../../bundle/index.html");

struct File {
    name: &'static str,
    media_type: &'static str,
    bytes: &'static [u8],
    tag: OnceLock<String>,
    compressed: OnceLock<Option<Vec<u8>>>,
}

macro_rules! embed {
    ($name:literal, $media_type:literal) => {
        File {
            name: $name,
            media_type: $media_type,
            bytes: include_bytes!(concat!("../../bundle/", $name)),
            tag: OnceLock::new(),
            compressed: OnceLock::new(),
        }
    };
}

static FILES: [File; 6] = [
    embed!("console.css", "text/css; charset=utf-8"),
    embed!("console.js", "text/javascript; charset=utf-8"),
    embed!("icon.svg", "image/svg+xml"),
    embed!("licences.txt", "text/plain; charset=utf-8"),
    embed!("worker.js", "text/javascript; charset=utf-8"),
    embed!("world.json", "application/json"),
];

/// The editor adds a style sheet of its own, which the nonce allows.
pub(crate) async fn page(web: State, Extension(client): Extension<Client>) -> Response {
    let mut tokens = None;
    if web.options.web_oidc_client.is_some() {
        let provider = client.access.provider().await;
        tokens = provider.and_then(|provider| origin(&provider.endpoints?.token));
    }
    let nonce = uuid::Uuid::new_v4().simple().to_string();
    let policy = content_policy(
        &web.options,
        &format!("'nonce-{nonce}'"),
        &tokens.unwrap_or_default(),
    );
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, &policy),
    ];
    (headers, PAGE.replace("NONCE", &nonce)).into_response()
}

pub(crate) async fn file(Path(name): Path<String>, asked: HeaderMap) -> Result<Response, Failure> {
    let file = FILES.iter().find(|file| file.name == name);
    let file = file.ok_or_else(|| Error::not_found("the console has no such file"))?;
    let tag = file.tag.get_or_init(|| {
        let mut hasher = DefaultHasher::new();
        file.bytes.hash(&mut hasher);
        format!("W/\"{:x}\"", hasher.finish())
    });
    let headers = [
        (CONTENT_TYPE, file.media_type),
        (CACHE_CONTROL, "no-cache"),
        (ETAG, tag),
        (VARY, "accept-encoding"),
    ];
    let has = |name, text: &str| {
        let value = asked.get(name).and_then(|value| value.to_str().ok());
        value.is_some_and(|value| value.contains(text))
    };
    if has(IF_NONE_MATCH, tag) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    let compressed = has(ACCEPT_ENCODING, "gzip").then(|| file.compressed());
    Ok(match compressed.flatten() {
        Some(bytes) => (headers, [(CONTENT_ENCODING, "gzip")], bytes).into_response(),
        None => (headers, file.bytes).into_response(),
    })
}

impl File {
    fn compressed(&self) -> Option<&[u8]> {
        let compress = || {
            let mut bytes = Vec::new();
            let done = GzEncoder::new(self.bytes, Compression::default()).read_to_end(&mut bytes);
            done.ok().map(|_| bytes)
        };
        compute(|| self.compressed.get_or_init(compress)).as_deref()
    }
}
