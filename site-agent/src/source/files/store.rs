//! A file or a prefix behind an `https://` or `s3://` URL.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use geofed_shared::{Error, ErrorKind, Result};
use object_store::aws::AmazonS3Builder;
use object_store::http::HttpBuilder;
use object_store::path::Path;
use object_store::{ClientOptions, GetOptions, GetResult, ObjectMeta, ObjectStore, RetryConfig};
use tokio::runtime::Handle;
use url::Url;

use super::object::{Edition, replaced};

const REQUESTS_AT_ONCE: usize = 8;

/// With none of these set, a bucket is taken to be public, and no metadata service is asked.
const CREDENTIALS: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
];

/// Its methods block.
#[derive(Clone)]
pub(super) struct Remote {
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// The last part of its URL's path. The rest may hold a secret.
    pub(super) name: String,
    can_list: bool,
    runtime: Handle,
}

impl Remote {
    pub(super) fn new(url: &Url) -> Result<Self> {
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let path = Path::from_url_path(url.path()).map_err(Error::invalid)?;
        let (name, can_list) = (path.filename().or(url.host_str()), url.scheme() == "s3");
        let name = name.unwrap_or_default().to_owned();
        let (store, path): (Arc<dyn ObjectStore>, _) = if can_list {
            let mut bucket = AmazonS3Builder::from_env().with_url(url.as_str());
            if CREDENTIALS
                .iter()
                .all(|name| std::env::var_os(name).is_none())
            {
                bucket = bucket.with_skip_signature(true);
            }
            (
                Arc::new(bucket.with_retry(retry).build().map_err(Error::invalid)?),
                path,
            )
        } else {
            let options = ClientOptions::new().with_allow_http(url.scheme() == "http");
            let server = HttpBuilder::new()
                .with_url(url.as_str())
                .with_client_options(options);
            (
                Arc::new(server.with_retry(retry).build().map_err(Error::invalid)?),
                Path::default(),
            )
        };
        Ok(Self {
            store,
            path,
            name,
            can_list,
            runtime: Handle::current(),
        })
    }

    /// The file itself, or else all under the prefix, each with its path from there.
    pub(super) fn contents(&self) -> Result<Vec<(Vec<String>, Self, Edition)>> {
        self.runtime.block_on(async {
            // A signed URL allows no HEAD.
            let missing = match self.get(0..1).await {
                Ok(found) => return Ok(vec![(Vec::new(), self.clone(), edition(&found.meta))]),
                Err(error)
                    if self.can_list
                        && (error.kind == ErrorKind::NotFound || self.path.is_root()) =>
                {
                    error
                }
                Err(error) => return Err(error),
            };
            let listed = self.store.list(Some(&self.path)).map_ok(|meta| {
                let parts = meta.location.prefix_match(&self.path).into_iter().flatten();
                let parts: Vec<_> = parts.map(|part| part.as_ref().to_owned()).collect();
                let file = Self {
                    path: meta.location.clone(),
                    name: meta.location.filename().unwrap_or_default().to_owned(),
                    ..self.clone()
                };
                (parts, file, edition(&meta))
            });
            let listed: Vec<_> = listed.try_collect().await.map_err(failure)?;
            Some(listed).filter(|all| !all.is_empty()).ok_or(missing)
        })
    }

    pub(super) fn child(&self, name: &str) -> Self {
        Self {
            path: self.path.clone().join(name),
            name: name.to_owned(),
            ..self.clone()
        }
    }

    pub(super) fn read(&self, ranges: &[Range<u64>], expected: &Edition) -> Result<Vec<Bytes>> {
        let read = async |range: Range<u64>| {
            let found = self.get(range).await?;
            if edition(&found.meta) != *expected {
                return Err(replaced());
            }
            found.bytes().await.map_err(failure)
        };
        let all = stream::iter(ranges.iter().cloned()).map(read);
        self.runtime
            .block_on(all.buffered(REQUESTS_AT_ONCE).try_collect())
    }

    async fn get(&self, range: Range<u64>) -> Result<GetResult> {
        let options = GetOptions::new().with_range(Some(range));
        self.store
            .get_opts(&self.path, options)
            .await
            .map_err(failure)
    }
}

/// A listing and a reply give the time with different precision, so a tag is preferred.
fn edition(meta: &ObjectMeta) -> Edition {
    let tag = meta.e_tag.as_ref().map(|tag| tag.replace('"', ""));
    Edition {
        size: meta.size,
        tag: tag.unwrap_or_else(|| meta.last_modified.timestamp().to_string()),
    }
}

/// Gives only the root cause, since the others quote the URL.
fn failure(error: object_store::Error) -> Error {
    use object_store::Error::{NotFound, NotSupported, PermissionDenied, Unauthenticated};
    match error {
        NotFound { .. } => Error::not_found("no such file"),
        PermissionDenied { .. } | Unauthenticated { .. } => {
            Error::unavailable("its server refuses to give it: check the credentials")
        }
        NotSupported { .. } => Error::unsupported("its server does not give ranges of a file"),
        _ => {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                cause.source()
            });
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            Error::unavailable(format_args!("{cause:.200}"))
        }
    }
}
