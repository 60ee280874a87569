//! A database of any kind that takes standard SQL, and the agent in front of it.

use std::cell::RefCell;
use std::fs;
use std::process::Command;

use geofed_shared::geometry::{Srid, ewkb};
use tempfile::TempDir;

use crate::processes::{Federation, Finished, Process, run};
use crate::servers::{Database, MariaDb, MariaDbDatabase, Postgres};

pub(super) enum Engine {
    Postgres(Database),
    MariaDb(MariaDbDatabase),
    /// The file's path.
    File(String),
}

pub(super) struct Store {
    pub engine: Engine,
    pub folder: TempDir,
    config: RefCell<String>,
}

impl Store {
    fn new(engine: impl FnOnce(&TempDir) -> Engine) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            engine: engine(&folder),
            folder,
            config: RefCell::new("version = 1\n".into()),
        }
    }

    pub(super) async fn postgis() -> Self {
        let database = Postgres::shared().database("sources").await;
        Self::new(|_| Engine::Postgres(database))
    }

    /// Without PostGIS, and with these options of `CREATE DATABASE`.
    pub(super) async fn postgres(options: &str) -> Self {
        let database = Postgres::shared().plain_database("plain", options).await;
        Self::new(|_| Engine::Postgres(database))
    }

    /// One on MariaDB, and one on MySQL.
    pub(super) async fn mariadb_and_mysql() -> Vec<Self> {
        let mut stores = Vec::new();
        for server in MariaDb::all() {
            let database = server.database("sources").await;
            stores.push(Self::new(|_| Engine::MariaDb(database)));
        }
        stores
    }

    /// One on each server, with these options for PostgreSQL's database.
    pub(super) async fn servers(options: &str) -> Vec<Self> {
        let mut stores = vec![Self::postgres(options).await];
        stores.extend(Self::mariadb_and_mysql().await);
        stores
    }

    pub(super) fn is_mysql(&self) -> bool {
        matches!(&self.engine, Engine::MariaDb(database) if database.server.is_mysql)
    }

    pub(super) fn file(name: &str) -> Self {
        Self::new(|folder| Engine::File(folder.path().join(name).display().to_string()))
    }

    /// One of each engine, with no spatial ability in use.
    pub(super) async fn plain() -> Vec<Self> {
        let mut stores = Self::servers("").await;
        stores.push(Self::file("plain.sqlite"));
        stores
    }

    /// The text for this engine, of those for PostgreSQL, for MariaDB or MySQL, and for SQLite.
    pub(super) fn pick<T>(&self, [postgres, mariadb, sqlite]: [T; 3]) -> T {
        match self.engine {
            Engine::Postgres(_) => postgres,
            Engine::MariaDb(_) => mariadb,
            Engine::File(_) => sqlite,
        }
    }

    pub(super) fn database(&self) -> &Database {
        let Engine::Postgres(database) = &self.engine else {
            panic!("it is not PostgreSQL")
        };
        database
    }

    pub(super) async fn execute(&self, sql: &str) {
        match &self.engine {
            Engine::Postgres(database) => database.execute(sql).await,
            Engine::MariaDb(database) => database.execute(sql).await,
            Engine::File(path) => rusqlite::Connection::open(path)
                .unwrap()
                .execute_batch(sql)
                .unwrap(),
        }
    }

    /// The first column of the answer, which must be text.
    pub(super) async fn texts(&self, sql: &str) -> Vec<String> {
        match &self.engine {
            Engine::Postgres(database) => super::lines(database.rows(sql).await),
            Engine::MariaDb(database) => super::lines(database.rows(sql).await),
            Engine::File(path) => {
                let file = rusqlite::Connection::open(path).unwrap();
                file.prepare(sql)
                    .unwrap()
                    .query_map([], |row| row.get(0))
                    .unwrap()
                    .map(Result::unwrap)
                    .collect()
            }
        }
    }

    pub(super) fn bytes(&self, hex: &str) -> String {
        self.pick([
            format!("'\\x{hex}'::bytea"),
            format!("x'{hex}'"),
            format!("x'{hex}'"),
        ])
    }

    /// Has GDAL write a layer into the file, from CSV with a column `geom`.
    pub(super) fn convert(&self, layer: &str, csv: &str, options: &str) {
        let (input, path) = (self.folder.path().join("input.csv"), self.source());
        fs::write(&input, csv).unwrap();
        let mut command = Command::new("ogr2ogr");
        command
            .arg(&path)
            .arg(input)
            .args(["-nln", layer])
            .args(options.split_whitespace());
        command.args("-oo GEOM_POSSIBLE_NAMES=geom -oo KEEP_GEOM_COLUMNS=NO -oo AUTODETECT_TYPE=YES -lco GEOMETRY_NAME=geom".split(' '));
        command.args(fs::exists(&path).unwrap().then_some("-update"));
        let output = command
            .output()
            .expect("ogr2ogr is not installed: see the README on testing");
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }

    /// Adds to the agent's config file.
    pub(super) fn configure(&self, toml: &str) {
        self.config.borrow_mut().extend([toml, "\n"]);
    }

    fn config_file(&self) -> String {
        let path = self.folder.path().join("agent.toml");
        fs::write(&path, &*self.config.borrow()).unwrap();
        path.display().to_string()
    }

    pub(super) fn source(&self) -> String {
        match &self.engine {
            Engine::Postgres(database) => database.url(),
            Engine::MariaDb(database) => database.url(),
            Engine::File(path) => path.clone(),
        }
    }

    /// Runs `geofed-agent index` with the right to write.
    pub(super) fn index(&self, arguments: &[&str]) -> Finished {
        let source = match &self.engine {
            Engine::Postgres(database) => database.admin_url(),
            Engine::MariaDb(database) => database.admin_url(),
            Engine::File(path) => path.clone(),
        };
        run(
            "geofed-agent",
            &[
                &[
                    "index",
                    "--source",
                    &source,
                    "--config",
                    &self.config_file(),
                ],
                arguments,
            ]
            .concat(),
            b"",
        )
    }

    pub(super) fn agent(&self) -> Process {
        Process::agent(&self.source(), &["--config", &self.config_file()])
    }

    /// As two sites, `s` and `other`, so that a join between them filters and then fetches.
    pub(super) fn serve(&self) -> Federation {
        Federation::over(vec![("s", self.agent()), ("other", self.agent())], "")
    }
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn wkb(wkt: &str) -> Vec<u8> {
    ewkb::to_iso_wkb(&ewkb::from_wkt(wkt, Srid::UNKNOWN).unwrap()).unwrap()
}
