//! The [`Source`] over files. Each is a source of its own, and this one routes reads to them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use geofed_shared::protocol::{Expr, Statistics, TableName};
use geofed_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::listing::{self, Entry, Kind, names_a_file};
use super::object::Place;
use super::settings;
use super::store::Remote;
use super::table::{FileSource, blocking};
use crate::source::database::redefined;
use crate::source::relational::Relational;
use crate::source::{
    self, Catalog, Definition, Read, Reading, Snapshot, Source, TableActivity, TablesConfig,
};

type Members = HashMap<TableName, Arc<dyn Source>>;

pub(crate) struct Folder {
    place: Place,
    config: TablesConfig,
    /// By the name and the format of the file, so that it is not opened again for each catalog.
    files: Mutex<HashMap<String, Arc<dyn Source>>>,
    /// By the name of each table.
    members: Mutex<Arc<Members>>,
}

impl Folder {
    /// `None` if the location is that of a database.
    pub(crate) fn open(location: &str, config: &TablesConfig) -> Result<Option<Self>> {
        let mut config = config.clone();
        let scheme = location.split_once("://").map(|(scheme, _)| scheme);
        let place = match scheme {
            Some("http" | "https" | "s3") if scheme == Some("s3") || names_a_file(location) => {
                let mut url = url::Url::parse(location).map_err(Error::invalid)?;
                // The query is the server's.
                config.others = settings::parse(url.fragment().unwrap_or_default())?;
                url.set_fragment(None);
                Place::Remote(Remote::new(&url)?)
            }
            None if !location.starts_with("file:") => {
                let whole = location
                    .split_once('?')
                    .filter(|_| !Path::new(location).exists());
                let (path, query) = whole.unwrap_or((location, ""));
                config.others = settings::parse(query)?;
                let is_database = Kind::of(path).is_none_or(|kind| kind == Kind::Sqlite);
                if is_database && !Path::new(path).is_dir() && query.is_empty() {
                    return Ok(None);
                }
                let place = Place::Local(path.into());
                place.contents().map(|_| place)?
            }
            _ => return Ok(None),
        };
        Ok(Some(Self {
            place,
            config,
            files: Mutex::default(),
            members: Mutex::default(),
        }))
    }

    fn source_of(&self, entry: Entry, is_alone: bool) -> Result<Arc<dyn Source>> {
        Ok(match (&entry.kind, &entry.place) {
            (Kind::Sqlite, Place::Local(path)) => {
                let database = source::database(&path.to_string_lossy())?;
                let name = (!is_alone).then_some(entry.name);
                Arc::new(Relational::new(database, self.config.clone(), name))
            }
            (Kind::Sqlite, _) => {
                return Err(Error::unsupported("a GeoPackage is read only from a disk"));
            }
            _ => Arc::new(FileSource::new(self.config.of(&entry.name, None), entry)),
        })
    }

    fn member(&self, table: &Definition) -> Result<Arc<dyn Source>> {
        self.members
            .lock()
            .get(&table.table.name)
            .cloned()
            .ok_or_else(redefined)
    }
}

#[async_trait]
impl Source for Folder {
    async fn catalog(&self) -> Result<Catalog> {
        let place = self.place.clone();
        let entries = blocking(move || listing::entries(&place)).await?;
        let (mut catalog, mut files, mut members) =
            (Catalog::default(), HashMap::new(), Members::new());
        for entry in entries {
            let (name, file) = (entry.name.clone(), entry.place.name());
            let key = format!("{name} {file} {:?}", entry.kind);
            let is_alone = matches!(&self.place, Place::Local(path) if path.is_file());
            let known = self.files.lock().get(&key).cloned();
            let read = async {
                let source = known.map_or_else(|| self.source_of(entry, is_alone), Ok)?;
                files.insert(key, Arc::clone(&source));
                Result::<_>::Ok((source.catalog().await?, source))
            };
            match read.await {
                Ok((own, source)) => {
                    let names = own.tables.iter().map(|table| table.table.name.clone());
                    members.extend(names.map(|name| (name, Arc::clone(&source))));
                    catalog.tables.extend(own.tables);
                    catalog.unreadable.extend(own.unreadable);
                }
                Err(error)
                    if error.kind == ErrorKind::Unavailable
                        && matches!(self.place, Place::Remote(_)) =>
                {
                    return Err(error);
                }
                Err(error) => catalog.unreadable.push((name, error.message)),
            }
        }
        (*self.files.lock(), *self.members.lock()) = (files, Arc::new(members));
        self.config.report_unmatched(&mut catalog);
        Ok(catalog)
    }

    async fn activity(&self, table: &Arc<Definition>) -> Result<TableActivity> {
        self.member(table)?.activity(table).await
    }

    async fn outline(&self, table: &Arc<Definition>) -> Result<Option<Statistics>> {
        self.member(table)?.outline(table).await
    }

    fn applies_exactly(&self, table: &Definition, conjunct: &Expr) -> bool {
        self.member(table)
            .is_ok_and(|member| member.applies_exactly(table, conjunct))
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(Snapshots {
            members: Arc::clone(&self.members.lock()),
            begun: Mutex::default(),
        })
    }
}

/// One snapshot of each file that a query reads.
struct Snapshots {
    members: Arc<Members>,
    begun: Mutex<Vec<Begun>>,
}

type Begun = (Arc<dyn Source>, Arc<dyn Snapshot>);

impl Snapshots {
    fn of(&self, table: &Definition) -> Result<Arc<dyn Snapshot>> {
        let member = self.members.get(&table.table.name).ok_or_else(redefined)?;
        let mut begun = self.begun.lock();
        if let Some((_, snapshot)) = begun.iter().find(|(own, _)| Arc::ptr_eq(own, member)) {
            return Ok(Arc::clone(snapshot));
        }
        let snapshot = member.snapshot();
        begun.push((Arc::clone(member), Arc::clone(&snapshot)));
        Ok(snapshot)
    }
}

impl Snapshot for Snapshots {
    fn read(&self, read: Read) -> Reading {
        match self.of(&read.table) {
            Ok(snapshot) => snapshot.read(read),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }

    fn take_statements(&self) -> Vec<String> {
        let begun = self.begun.lock();
        begun
            .iter()
            .flat_map(|(_, snapshot)| snapshot.take_statements())
            .collect()
    }
}
