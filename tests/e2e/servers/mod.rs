//! Throwaway database servers. Each starts on first use, on a free port of loopback, serves the
//! whole test run, and is gone with its files once the run ends, however it ends.

mod certificates;
mod daemon;
mod mariadb;
mod pgbouncer;
mod postgres;

pub(crate) use certificates::Certificates;
pub(crate) use daemon::{free_port, program};
pub(crate) use mariadb::{MariaDb, MariaDbDatabase};
pub(crate) use pgbouncer::PgBouncer;
pub(crate) use postgres::{Database, Postgres};

/// The password of each server's role `reader`, which can only read.
pub(crate) const READER_PASSWORD: &str = "open-sesame";

/// Values as the server prints them.
pub(crate) type Rows = Vec<Vec<Option<String>>>;

/// A name that no other test of this run has.
fn unique(prefix: &str) -> String {
    use std::sync::atomic::{AtomicU32, Ordering};
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    format!("{prefix}_{}", TAKEN.fetch_add(1, Ordering::Relaxed))
}
