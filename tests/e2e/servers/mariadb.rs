//! MariaDB.

use std::sync::LazyLock;

use sqlx::mysql::MySqlRow;
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, Row};
use tokio::sync::Mutex;

use super::daemon::{Daemon, Folder};
use super::{READER_PASSWORD, Rows, free_port, unique};

pub(crate) struct MariaDb {
    port: u16,
    daemon: Daemon,
}

impl MariaDb {
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<MariaDb> = LazyLock::new(MariaDb::start);
        &SHARED
    }

    fn start() -> Self {
        let (folder, port) = (Folder::new(), free_port());
        let storage = format!(
            "--no-defaults --datadir={} --innodb-log-file-size=16M --innodb-flush-method=nosync",
            folder.path("data")
        );
        let accounts = "--auth-root-authentication-method=normal --skip-test-db";
        folder.run("mariadb-install-db", &format!("{storage} {accounts}"));
        // The zone is not UTC, so that a reader that relies on the server's is found out.
        let arguments = format!(
            "{storage} --port={port} --bind-address=127.0.0.1 --socket={} --skip-name-resolve
             --ssl-cert={} --ssl-key={} --character-set-server=utf8mb4 --default-time-zone=+05:30
             --max-connections=400",
            folder.path("socket"),
            folder.path("server.pem"),
            folder.path("server.key"),
        );
        let daemon = folder.start("mariadbd", &arguments, "ready for connections", "KILL");
        Self { port, daemon }
    }

    /// The file of the authority that signed the server's certificate for `localhost`.
    pub(crate) fn authority(&self) -> String {
        self.daemon.folder.path("authority.pem")
    }

    pub(crate) async fn database(&self, prefix: &str) -> MariaDbDatabase {
        let (port, name) = (self.port, unique(prefix));
        let url = format!("mysql://root@127.0.0.1:{port}?ssl-mode=disabled");
        let connection = Mutex::new(MySqlConnection::connect(&url).await.unwrap());
        let setup = format!(
            "CREATE DATABASE `{name}`; USE `{name}`;
             GRANT SELECT ON `{name}`.* TO reader IDENTIFIED BY '{READER_PASSWORD}';
             SET time_zone = '+00:00', sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'"
        );
        let database = MariaDbDatabase {
            name,
            port,
            connection,
        };
        database.execute(&setup).await;
        database
    }
}

/// A database, and a superuser's connection to it that quotes as standard SQL does.
pub(crate) struct MariaDbDatabase {
    pub name: String,
    port: u16,
    connection: Mutex<MySqlConnection>,
}

impl MariaDbDatabase {
    /// For a user who reads every table and can write none.
    pub(crate) fn url(&self) -> String {
        format!(
            "mariadb://reader:{READER_PASSWORD}@127.0.0.1:{}/{}",
            self.port, self.name
        )
    }

    pub(crate) fn admin_url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}/{}", self.port, self.name)
    }

    pub(crate) async fn execute(&self, sql: &str) {
        self.rows(sql).await;
    }

    pub(crate) async fn rows(&self, sql: &str) -> Rows {
        let connection = &mut *self.connection.lock().await;
        let rows = sqlx::raw_sql(AssertSqlSafe(sql))
            .fetch_all(connection)
            .await;
        let rows = rows.unwrap_or_else(|error| panic!("{error}\nin {sql:.2000}"));
        let values = |row: &MySqlRow| (0..row.len()).map(|i| row.get_unchecked(i)).collect();
        rows.iter().map(values).collect()
    }
}
