//! Which tables a file or a folder holds, and which files make each.

use std::path::Path;

use geofed_shared::protocol::TableName;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::object::{Object, Place};
use super::shapefile;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Csv,
    GeoJson,
    FlatGeobuf,
    Parquet,
    Shapefile,
    /// With the path of a shapefile within it, once it has been looked into.
    Zip(Option<String>),
    Sqlite,
}

impl Kind {
    pub(super) fn of(name: &str) -> Option<Self> {
        Some(
            match name.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
                "csv" | "tsv" | "txt" => Self::Csv,
                "geojson" | "json" | "geojsonl" | "geojsons" | "geojsonseq" | "ndjson"
                | "jsonl" => Self::GeoJson,
                "fgb" => Self::FlatGeobuf,
                "parquet" | "geoparquet" | "pq" => Self::Parquet,
                "shp" => Self::Shapefile,
                "zip" | "shz" => Self::Zip(None),
                "gpkg" | "sqlite" => Self::Sqlite,
                _ => return None,
            },
        )
    }
}

/// Whether a URL is that of a file, rather than of an agent.
pub fn names_a_file(url: &str) -> bool {
    url::Url::parse(url).is_ok_and(|url| Kind::of(url.path()).is_some())
}

/// A table, or for SQLite a database.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) name: TableName,
    pub(super) kind: Kind,
    pub(super) place: Place,
}

impl Entry {
    /// Its files as they are now, the main one first.
    pub(super) fn objects(&self) -> Result<Vec<Object>> {
        let (mut objects, is_folder) = self.place.contents()?;
        objects.retain(|object| !is_folder || Kind::of(&object.name()) == Some(Kind::Parquet));
        let companions: &[&str] = match self.kind {
            Kind::Shapefile => &["shx", "dbf", "prj", "cpg"],
            Kind::Csv => &["prj"],
            _ => &[],
        };
        match &self.place {
            Place::Local(path) => {
                for extension in companions {
                    let spellings = [extension.to_string(), extension.to_uppercase()];
                    let mut paths = spellings.iter().map(|own| path.with_extension(own));
                    if let Some(path) = paths.find(|path| path.is_file()) {
                        objects.extend(Place::Local(path).contents()?.0);
                    }
                }
            }
            _ if self.kind == Kind::Shapefile => {
                return Err(Error::unsupported(
                    "a shapefile is read from a URL only if it is zipped",
                ));
            }
            _ => {}
        }
        Ok(objects)
    }
}

pub(super) fn entries(place: &Place) -> Result<Vec<Entry>> {
    let (mut objects, is_folder) = place.contents()?;
    // Plain text beside other files is more often a note than a table.
    objects
        .retain(|own| Kind::of(&own.name()).is_some() && !(is_folder && own.extension() == "txt"));
    let parts = |folder: &Place| Entry {
        name: TableName::bare(stem(&folder.name())),
        kind: Kind::Parquet,
        place: folder.clone(),
    };
    if is_folder && are_parts(&place.name(), objects.iter().map(|object| &object.path[..])) {
        return Ok(vec![parts(place)]);
    }
    let mut entries = Vec::new();
    for group in objects.chunk_by(|a, b| a.path[0] == b.path[0]) {
        let (first, paths) = (
            &group[0].path[0],
            group.iter().map(|object| &object.path[1..]),
        );
        if group[0].path.len() > 1 && are_parts(first, paths) {
            entries.push((parts(&place.child(first)), String::new()));
            continue;
        }
        for object in group.iter().filter(|object| object.path.len() <= 2) {
            let name = TableName {
                schema: (object.path.len() == 2).then(|| first.clone()),
                name: stem(&object.place.name()).to_owned(),
            };
            let found = of_file(object, name, is_folder).into_iter();
            entries.extend(found.map(|entry| (entry, object.extension())));
        }
    }
    let shared = entries
        .iter()
        .map(|(entry, _)| entry.name.clone())
        .duplicates()
        .collect_vec();
    let distinct = entries.into_iter().map(|(mut entry, extension)| {
        if shared.contains(&entry.name) && !extension.is_empty() {
            entry.name.name += &format!("_{extension}");
        }
        entry
    });
    Ok(distinct.unique_by(|entry| entry.name.clone()).collect())
}

fn of_file(object: &Object, name: TableName, is_in_folder: bool) -> Vec<Entry> {
    let entry = |name, kind| Entry {
        name,
        kind,
        place: object.place.clone(),
    };
    let kind = Kind::of(&object.name());
    // An archive that cannot be read is listed as one table, which then says why.
    let members = match kind {
        Some(Kind::Zip(_)) => shapefile::members(object).unwrap_or_default(),
        _ => Vec::new(),
    };
    if members.len() < 2 {
        return kind.map(|kind| entry(name, kind)).into_iter().collect();
    }
    let of_member = |member: String| {
        let own = Path::new(&member).file_stem().unwrap_or_default();
        let name = TableName {
            schema: is_in_folder.then(|| name.to_string()),
            name: own.to_string_lossy().into(),
        };
        entry(name, Kind::Zip(Some(member)))
    };
    members.into_iter().map(of_member).collect()
}

fn stem(mut name: &str) -> &str {
    while let Some((rest, _)) = name.rsplit_once('.').filter(|_| Kind::of(name).is_some()) {
        name = rest;
    }
    name
}

/// Whether the files in a folder are the parts of one table, as the writers of Parquet name them.
fn are_parts<'a>(folder: &str, paths: impl Iterator<Item = &'a [String]>) -> bool {
    let is_part = |path: &[String]| {
        let Some((file, folders)) = path.split_last() else {
            return false;
        };
        let is_numbered = ["", "part", "data", "chunk", stem(folder)]
            .into_iter()
            .any(|prefix| {
                let rest = stem(file)
                    .strip_prefix(prefix)
                    .map(|rest| rest.trim_start_matches(['-', '_', '.']));
                rest.is_some_and(|rest| {
                    rest.starts_with(|c: char| c.is_ascii_digit())
                        && (!prefix.is_empty() || !rest.contains(char::is_alphabetic))
                })
            });
        // Arrow names a part by 32 hexadecimal digits.
        let is_hashed = file.bytes().take_while(u8::is_ascii_hexdigit).count() == 32;
        Kind::of(file) == Some(Kind::Parquet)
            && folders.iter().all(|folder| folder.contains('='))
            && (is_numbered
                || is_hashed
                || !folders.is_empty()
                || Kind::of(folder) == Some(Kind::Parquet))
    };
    paths.map(is_part).all_equal_value() == Ok(true)
}
