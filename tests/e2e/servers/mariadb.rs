//! MariaDB and MySQL.

use std::sync::LazyLock;

use sqlx::mysql::MySqlRow;
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, Row};
use tokio::sync::Mutex;

use super::daemon::{Daemon, Folder};
use super::{READER_PASSWORD, Rows, free_port, unique};

pub(crate) struct MariaDb {
    port: u16,
    daemon: Daemon,
    pub is_mysql: bool,
}

impl MariaDb {
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<MariaDb> = LazyLock::new(MariaDb::start);
        &SHARED
    }

    /// MariaDB, and the MySQL that is installed in the folder `GEOFED_MYSQL`, as `scripts/test` has it.
    pub(crate) fn all() -> Vec<&'static Self> {
        static MYSQL: LazyLock<Option<MariaDb>> = LazyLock::new(|| {
            std::env::var("GEOFED_MYSQL")
                .ok()
                .map(|home| MariaDb::start_mysql(&home))
        });
        [Self::shared()].into_iter().chain(&*MYSQL).collect()
    }

    fn start_mysql(home: &str) -> Self {
        let (folder, port, server) = (
            Folder::owned_by(None),
            free_port(),
            format!("{home}/bin/mysqld"),
        );
        let storage = format!(
            "--no-defaults --user=root --datadir={} --innodb-redo-log-capacity=16M --innodb-flush-method=nosync",
            folder.path("data")
        );
        folder.run(&server, &format!("{storage} --initialize-insecure"));
        let arguments = format!(
            "{storage} {} --mysqlx=OFF --skip-log-bin",
            Self::options(&folder, port)
        );
        let daemon = folder.start(&server, &arguments, "ready for connections", "KILL");
        Self {
            port,
            daemon,
            is_mysql: true,
        }
    }

    /// The zone is not UTC, so that a reader that relies on the server's is found out.
    fn options(folder: &Folder, port: u16) -> String {
        format!(
            "--port={port} --bind-address=127.0.0.1 --socket={} --ssl-cert={} --ssl-key={}
             --character-set-server=utf8mb4 --default-time-zone=+05:30 --max-connections=400",
            folder.path("socket"),
            folder.path("server.pem"),
            folder.path("server.key"),
        )
    }

    fn start() -> Self {
        let (folder, port) = (Folder::new(), free_port());
        let storage = format!(
            "--no-defaults --datadir={} --innodb-log-file-size=16M --innodb-flush-method=nosync",
            folder.path("data")
        );
        let accounts = "--auth-root-authentication-method=normal --skip-test-db";
        folder.run("mariadb-install-db", &format!("{storage} {accounts}"));
        let arguments = format!(
            "{storage} {} --skip-name-resolve",
            Self::options(&folder, port)
        );
        let daemon = folder.start("mariadbd", &arguments, "ready for connections", "KILL");
        Self {
            port,
            daemon,
            is_mysql: false,
        }
    }

    /// The file of the authority that signed the server's certificate for `localhost`.
    pub(crate) fn authority(&self) -> String {
        self.daemon.folder.path("authority.pem")
    }

    pub(crate) fn socket(&self) -> String {
        self.daemon.folder.path("socket")
    }

    pub(crate) async fn database(&'static self, prefix: &str) -> MariaDbDatabase {
        let (port, name) = (self.port, unique(prefix));
        let url = format!("mysql://root@127.0.0.1:{port}?ssl-mode=disabled");
        let connection = Mutex::new(MySqlConnection::connect(&url).await.unwrap());
        let setup = format!(
            "CREATE DATABASE `{name}`; USE `{name}`;
             CREATE USER IF NOT EXISTS reader IDENTIFIED BY '{READER_PASSWORD}';
             GRANT SELECT ON `{name}`.* TO reader;
             SET time_zone = '+00:00', sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES' /*!80000 , cte_max_recursion_depth = 1000000 */"
        );
        let database = MariaDbDatabase {
            name,
            server: self,
            connection,
        };
        database.execute(&setup).await;
        database
    }
}

/// A database, and a superuser's connection to it that quotes as standard SQL does.
pub(crate) struct MariaDbDatabase {
    pub name: String,
    pub server: &'static MariaDb,
    connection: Mutex<MySqlConnection>,
}

impl MariaDbDatabase {
    /// For a user who reads every table and can write none.
    pub(crate) fn url(&self) -> String {
        format!(
            "mariadb://reader:{READER_PASSWORD}@127.0.0.1:{}/{}",
            self.server.port, self.name
        )
    }

    pub(crate) fn admin_url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}/{}", self.server.port, self.name)
    }

    pub(crate) async fn execute(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// Whether it fails is of no matter.
    pub(crate) async fn attempt(&self, sql: &str) {
        let connection = &mut *self.connection.lock().await;
        drop(sqlx::raw_sql(AssertSqlSafe(sql)).execute(connection).await);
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
