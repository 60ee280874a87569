//! Takes the body of a request, and gives its query. The body is the SQL itself, or a form that also
//! has parameters and files.

use std::collections::BTreeMap;
use std::io::Cursor;

use axum::extract::Request;
use bytes::Bytes;
use datafusion::common::ScalarValue;
use geofed_catalog::Caller;
use geofed_engine::column::with_own_shapes;
use geofed_engine::{Engine, Query};
use geofed_shared::{Error, Result};
use geofed_sql::{Parameter, Session, Temporary};
use http::header::CONTENT_TYPE;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use multer::Multipart;
use url::form_urlencoded;

/// The files that come with a shapefile.
const COMPANIONS: [&str; 4] = ["shx", "dbf", "prj", "cpg"];

/// What a zipped shapefile may take in the temporary folder.
const MOST_UNZIPPED_BYTES: u128 = 1 << 30;

/// The files of one table, by their extensions, and the settings for reading them.
#[derive(Default)]
struct Upload {
    files: BTreeMap<String, Bytes>,
    settings: String,
}

pub(crate) async fn query(engine: &Engine, caller: Caller, request: Request) -> Result<Query> {
    let kind = request.headers().get(CONTENT_TYPE);
    let boundary = kind.and_then(|kind| multer::parse_boundary(kind.to_str().ok()?).ok());
    let body = body(engine, request).await?;
    let mut query = Query {
        sql: String::new(),
        parameters: Vec::new(),
        caller,
        session: Session {
            keeps_srids: true,
            ..Session::default()
        },
    };
    let Some(boundary) = boundary else {
        query.sql = sql(&body)?;
        return Ok(query);
    };
    let mut form = Multipart::new(futures::stream::iter([Ok::<_, Error>(body)]), boundary);
    let mut uploads = BTreeMap::<String, Upload>::new();
    while let Some(field) = form.next_field().await.map_err(malformed)? {
        let name = field.name().unwrap_or_default().to_owned();
        let file = field.file_name().map(String::from);
        let bytes = field.bytes().await.map_err(malformed)?;
        match (name.as_str(), file, name.strip_suffix(".settings")) {
            ("sql", ..) => query.sql = sql(&bytes)?,
            ("parameter", None, _) => {
                let value = ScalarValue::from(text(&bytes)?);
                query.parameters.push(Parameter::from_arrow(&value)?);
            }
            (_, None, Some(table)) => {
                let pairs = form_urlencoded::parse(&bytes);
                let mut settings = form_urlencoded::Serializer::new(String::new());
                uploads.entry(table.into()).or_default().settings =
                    settings.extend_pairs(pairs).finish();
            }
            (table, Some(file), _) if !table.is_empty() => {
                let added = uploads.entry(table.into()).or_default().add(&file, bytes);
                added.map_err(|error| error.context(format_args!("table {table}")))?;
            }
            _ => {
                return Err(Error::invalid(format_args!(
                    "the form's field \"{name}\" is not sql, a parameter, a table's file or TABLE.settings"
                )));
            }
        }
    }
    if !uploads.is_empty() {
        let loading = load(engine.clone(), uploads);
        query.session.temporary = engine.before_query(&query.caller, loading).await?;
    }
    Ok(query)
}

async fn body(engine: &Engine, request: Request) -> Result<Bytes> {
    let (most, patience) = (
        engine.limits().request_bytes(),
        engine.limits().query_timeout,
    );
    let body = Limited::new(request.into_body(), most).collect();
    match tokio::time::timeout(patience, body).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => Err(Error::limit(format_args!(
            "the request is over {} MiB; serve a file of that size as a site",
            most >> 20
        ))),
        _ => Err(Error::invalid("the request broke off")),
    }
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| Error::invalid("the SQL and its parameters must be in UTF-8"))
}

/// Some editors begin a file with a byte order mark.
fn sql(bytes: &[u8]) -> Result<String> {
    Ok(text(bytes)?.trim_start_matches('\u{feff}').into())
}

fn malformed(cause: multer::Error) -> Error {
    Error::invalid(format_args!("the form is malformed: {cause}"))
}

async fn load(engine: Engine, uploads: BTreeMap<String, Upload>) -> Result<Temporary> {
    let mut tables = Temporary::default();
    for (name, upload) in uploads {
        let folder = tempfile::tempdir().map_err(no_room)?;
        let prefix = folder.path().join("").display().to_string();
        let read = async {
            let location = upload.save(&prefix)?;
            let take = |batch| engine.load(&mut tables, &name, &with_own_shapes(&batch)?);
            geofed_agent::read_file(&location, &name, geofed_engine::field, take).await
        };
        read.await.map_err(|mut error| {
            error.message = error.message.replace(&prefix, "");
            match error.message.starts_with(&format!("table {name}")) {
                true => error,
                false => error.context(format_args!("table {name}")),
            }
        })?;
    }
    Ok(tables)
}

impl Upload {
    /// Only the extension of the client's name reaches the disk.
    fn add(&mut self, file: &str, bytes: Bytes) -> Result<()> {
        let extension = file
            .rsplit_once('.')
            .unwrap_or_default()
            .1
            .to_ascii_lowercase();
        let is_known = extension.bytes().all(|byte| byte.is_ascii_alphanumeric())
            && (COMPANIONS.contains(&&*extension)
                || geofed_agent::names_a_file(&format!("file:///table.{extension}")));
        if !is_known {
            return Err(Error::invalid(format_args!(
                "{file} is not named as a CSV, GeoJSON, shapefile, FlatGeobuf, GeoParquet or GeoPackage file"
            )));
        }
        if unzipped_bytes(&bytes) > MOST_UNZIPPED_BYTES {
            return Err(Error::limit(format_args!(
                "{file} holds over 1 GiB; serve it as a site"
            )));
        }
        match self.files.insert(extension, bytes) {
            Some(_) => Err(Error::invalid("it has two files of one kind")),
            None => Ok(()),
        }
    }

    /// Gives the location of its main file.
    fn save(&self, prefix: &str) -> Result<String> {
        let path = |extension: &str| format!("{prefix}upload.{extension}");
        let mut main = self
            .files
            .keys()
            .filter(|own| !COMPANIONS.contains(&own.as_str()));
        let (Some(main), None) = (main.next(), main.next()) else {
            return Err(Error::invalid(
                "it needs one file, or the files of one shapefile",
            ));
        };
        for (extension, bytes) in &self.files {
            std::fs::write(path(extension), bytes).map_err(no_room)?;
        }
        Ok(match self.settings.as_str() {
            "" => path(main),
            settings => format!("{}?{settings}", path(main)),
        })
    }
}

/// As the archive states them. The reader holds it to that.
fn unzipped_bytes(file: &[u8]) -> u128 {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(file)) else {
        return 0;
    };
    let members = 0..archive.len();
    let size = |at| archive.by_index_raw(at).map_or(0, |member| member.size());
    members.map(size).map(u128::from).sum()
}

fn no_room(cause: std::io::Error) -> Error {
    Error::limit(format_args!(
        "cannot write to the temporary folder: {cause}"
    ))
}
