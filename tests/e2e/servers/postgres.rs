//! PostgreSQL with PostGIS.

use std::sync::LazyLock;

use tokio::sync::OnceCell;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::daemon::{Daemon, Folder};
use super::{READER_PASSWORD, Rows, free_port, unique};

pub(crate) struct Postgres {
    pub port: u16,
    daemon: Daemon,
    template: OnceCell<()>,
}

impl Postgres {
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> = LazyLock::new(Postgres::start);
        &SHARED
    }

    pub(crate) fn start() -> Self {
        Self::start_in(Folder::new(), "TLSv1.3")
    }

    /// It speaks no newer TLS than `protocol`.
    pub(crate) fn with_certificate(certificate: &str, key: &str, protocol: &str) -> Self {
        let folder = Folder::new();
        folder.write("server.pem", certificate);
        folder.write("server.key", key);
        Self::start_in(folder, protocol)
    }

    fn start_in(folder: Folder, protocol: &str) -> Self {
        let port = free_port();
        folder.run(
            "initdb",
            "-D data -U postgres -A trust -E UTF8 --locale=C --lc-ctype=C.UTF-8 --no-sync",
        );
        folder.write(
            "data/pg_hba.conf",
            "host all reader 127.0.0.1/32 md5\nhost all all 127.0.0.1/32 trust\n",
        );
        let arguments = format!(
            "-D data -p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=
             -c max_connections=400 -c fsync=off -c full_page_writes=off -c jit=off
             -c password_encryption=md5 -c timezone=UTC -c dynamic_shared_memory_type=mmap
             -c ssl=on -c ssl_max_protocol_version={protocol} -c ssl_cert_file=../server.pem -c ssl_key_file=../server.key"
        );
        let daemon = folder.start(
            "postgres",
            &arguments,
            "ready to accept connections",
            "QUIT",
        );
        Self {
            port,
            daemon,
            template: OnceCell::new(),
        }
    }

    /// The file of the authority that signed the server's certificate for `localhost`.
    pub(crate) fn authority(&self) -> String {
        self.daemon.folder.path("authority.pem")
    }

    /// A new connection to a database, once the server has recovered from the crash of a process.
    pub(crate) async fn after_recovery(&self, name: &str) -> Database {
        loop {
            if let Ok(database) = Database::try_connect(self.port, name).await
                && database.try_rows("SELECT pg_sleep(0.05)").await.is_ok()
            {
                return database;
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    /// A new database with PostGIS.
    pub(crate) async fn database(&self, prefix: &str) -> Database {
        self.create(prefix, "TEMPLATE spatial").await
    }

    /// A new database without PostGIS, made with these options of `CREATE DATABASE`.
    pub(crate) async fn plain_database(&self, prefix: &str, options: &str) -> Database {
        self.create(prefix, &format!("TEMPLATE template0 {options}"))
            .await
    }

    async fn create(&self, prefix: &str, options: &str) -> Database {
        let server = Database::connect(self.port, "postgres").await;
        let prepare = || async {
            let role = format!(
                "CREATE ROLE reader LOGIN PASSWORD '{READER_PASSWORD}' IN ROLE pg_read_all_data"
            );
            server.execute(&role).await;
            server.execute("CREATE DATABASE spatial").await;
            let spatial = Database::connect(self.port, "spatial").await;
            spatial.execute("CREATE EXTENSION postgis").await;
        };
        self.template.get_or_init(prepare).await;
        let name = unique(prefix);
        server
            .execute(&format!("CREATE DATABASE \"{name}\" {options}"))
            .await;
        Database::connect(self.port, &name).await
    }
}

/// A database, and a superuser's connection to it.
pub(crate) struct Database {
    pub name: String,
    pub client: Client,
    port: u16,
}

impl Database {
    async fn connect(port: u16, name: &str) -> Self {
        Self::try_connect(port, name).await.unwrap()
    }

    async fn try_connect(port: u16, name: &str) -> Result<Self, tokio_postgres::Error> {
        let url = format!("postgresql://postgres@127.0.0.1:{port}/{name}");
        let (client, connection) = tokio_postgres::connect(&url, NoTls).await?;
        tokio::spawn(connection);
        Ok(Self {
            name: name.into(),
            client,
            port,
        })
    }

    /// The same database over another connection.
    pub(crate) async fn reconnect(&self) -> Self {
        Self::connect(self.port, &self.name).await
    }

    /// For a role that reads every table and can write none.
    pub(crate) fn url(&self) -> String {
        format!(
            "postgresql://reader:{READER_PASSWORD}@127.0.0.1:{}/{}",
            self.port, self.name
        )
    }

    pub(crate) fn admin_url(&self) -> String {
        format!(
            "postgresql://postgres@127.0.0.1:{}/{}",
            self.port, self.name
        )
    }

    pub(crate) async fn execute(&self, sql: &str) {
        self.rows(sql).await;
    }

    pub(crate) async fn rows(&self, sql: &str) -> Rows {
        let rows = self.try_rows(sql).await;
        rows.unwrap_or_else(|error| panic!("{error}\nin {sql:.2000}"))
    }

    /// The rows of all the statements in `sql`, or the server's message.
    pub(crate) async fn try_rows(&self, sql: &str) -> Result<Rows, String> {
        let messages = self.client.simple_query(sql).await.map_err(|error| {
            error
                .as_db_error()
                .map_or_else(|| error.to_string(), ToString::to_string)
        })?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len())
                    .map(|i| row.get(i).map(String::from))
                    .collect(),
            ),
            _ => None,
        });
        Ok(rows.collect())
    }
}
