//! The `[limits]` table. The defaults lie well above real use.

use std::time::Duration;

use bytesize::ByteSize;
use geofed_shared::serving::Admission;
use geofed_shared::{Error, Result};
use geofed_sql::SqlLimits;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The working memory of all queries together.
    pub memory: ByteSize,
    pub query_memory: ByteSize,
    /// For the temporary tables of one session. Those of all get a quarter of `memory`.
    pub temporary_memory: ByteSize,
    pub sql_bytes: usize,
    pub sql_depth: usize,
    /// The tables and subqueries of one query, with those of a view or CTE at each use.
    pub tables: usize,
    /// Half of what an agent admits, so that two coordinators never queue there.
    pub concurrent_queries: usize,
    /// Three quarters of those, unless it is set.
    pub concurrent_queries_per_user: Option<usize>,
    pub queued_queries: usize,
    #[serde(with = "humantime_serde")]
    pub queue_timeout: Duration,
    /// It counts the time that a client takes to read, for the sites hold a snapshot that long.
    #[serde(with = "humantime_serde")]
    pub query_timeout: Duration,
    /// Of the PostgreSQL port.
    pub connections: usize,
    /// How long a cursor may go unread, while it holds a snapshot at each of its sites.
    #[serde(with = "humantime_serde")]
    pub cursor_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: ByteSize::gib(4),
            query_memory: ByteSize::gib(2),
            temporary_memory: ByteSize::mib(256),
            sql_bytes: 16 << 20,
            sql_depth: 200,
            tables: 256,
            concurrent_queries: 16,
            concurrent_queries_per_user: None,
            queued_queries: 256,
            queue_timeout: Duration::from_secs(60),
            query_timeout: Duration::from_secs(3600),
            connections: 500,
            cursor_timeout: Duration::from_secs(300),
        }
    }
}

/// The room that a request has for its parameters, beyond the longest SQL.
const PARAMETER_BYTES: usize = 64 << 20;

impl Limits {
    pub fn sql(&self) -> SqlLimits {
        SqlLimits {
            bytes: self.sql_bytes,
            depth: self.sql_depth,
            tables: self.tables,
        }
    }

    pub(crate) fn admission(&self) -> Admission {
        let all = self.concurrent_queries;
        Admission {
            methods: &[],
            concurrent: all,
            per_user: self
                .concurrent_queries_per_user
                .unwrap_or((all - all.div_ceil(4)).max(1)),
            queued: self.queued_queries,
            queue_timeout: self.queue_timeout,
        }
    }

    pub fn request_bytes(&self) -> usize {
        self.sql_bytes.saturating_add(PARAMETER_BYTES)
    }

    pub(super) fn check(&self) -> Result<()> {
        let zero = [
            ("memory", self.memory.as_u64() == 0),
            ("query_memory", self.query_memory.as_u64() == 0),
            ("sql_bytes", self.sql_bytes == 0),
            ("sql_depth", self.sql_depth == 0),
            ("tables", self.tables == 0),
            ("concurrent_queries", self.concurrent_queries == 0),
            (
                "concurrent_queries_per_user",
                self.concurrent_queries_per_user == Some(0),
            ),
            ("query_timeout", self.query_timeout.is_zero()),
            ("connections", self.connections == 0),
            ("cursor_timeout", self.cursor_timeout.is_zero()),
        ];
        match zero.iter().find(|(_, is_zero)| *is_zero) {
            Some((key, _)) => Err(Error::invalid(format_args!("limits.{key} must be above 0"))),
            None => Ok(()),
        }
    }
}
