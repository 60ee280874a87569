//! PgBouncer in transaction mode, in front of the shared PostgreSQL.

use super::daemon::{Daemon, Folder};
use super::{Database, Postgres, READER_PASSWORD, free_port};

/// Stops when dropped.
pub(crate) struct PgBouncer {
    port: u16,
    _daemon: Daemon,
}

impl PgBouncer {
    /// Each database gets this many server connections.
    pub(crate) fn start(connections: usize) -> Self {
        let (folder, port) = (Folder::new(), free_port());
        folder.write("users", &format!("\"reader\" \"{READER_PASSWORD}\"\n"));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = users\npool_mode = transaction\n\
             default_pool_size = {connections}\nserver_round_robin = 1\n\
             client_tls_sslmode = allow\nclient_tls_cert_file = server.pem\n\
             client_tls_key_file = server.key\n",
            Postgres::shared().port
        );
        folder.write("pgbouncer.ini", &settings);
        let _daemon = folder.start("pgbouncer", "pgbouncer.ini", "process up", "KILL");
        Self { port, _daemon }
    }

    pub(crate) fn url(&self, database: &Database) -> String {
        format!(
            "postgresql://reader:{READER_PASSWORD}@127.0.0.1:{}/{}",
            self.port, database.name
        )
    }
}
