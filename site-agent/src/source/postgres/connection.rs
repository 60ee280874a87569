//! Runs statements, each in one round trip together with whatever must precede it.
//!
//! Nothing outlasts a transaction, neither a setting nor a prepared statement, so a pooler in
//! transaction mode can stand in between.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use geofed_shared::{Error, Result};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::cancel::Canceller;
use super::wire::{Binary, Bound};
use super::{catalog, failure};
use crate::source::TableActivity;
use crate::source::database::{Connection, OnRow, Query, cancelled, redefined};
use crate::source::driver::{Driver, PING_TIMEOUT, cancel_until, no_answer};
use crate::source::relation::{Relation, Relations};
use crate::source::sql::Statement;

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

/// Compiling and starting workers each take longer than most reads. Lanes are the parallelism here.
/// A bitmap of rows that outgrows its memory makes the server test each row against every box.
const SETTINGS: &str = "SET LOCAL jit = off; SET LOCAL max_parallel_workers_per_gather = 0; \
                        SET LOCAL work_mem = '64MB'; SET LOCAL extra_float_digits = 3; \
                        SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres";

/// Each statement runs under this savepoint, so that its failure spares the transaction. Releasing
/// it hands the statement's locks to the transaction.
const AFTER_SUCCESS: &str = "RELEASE s; SAVEPOINT s";
const AFTER_FAILURE: &str = "ROLLBACK TO s";

/// A cancel request that found no statement to stop gets this long to pass before the next starts.
const STRAY_CANCEL: Duration = Duration::from_millis(50);

pub(super) struct Session {
    client: Client,
    canceller: Canceller,
    driver: Driver,
    /// What goes ahead of the next statement. `None` outside a snapshot.
    prelude: Option<String>,
    /// The relations that this transaction has locked and found unchanged, with their stamps.
    verified: HashSet<(String, String)>,
    /// Whether the transaction's planner is now told to shun scans.
    shuns_scans: bool,
    /// A cancel request or a statement may still be on its way.
    spoilt: bool,
}

/// Why a statement's rows end early.
enum Halt {
    Server(tokio_postgres::Error),
    /// The server goes on with the statement.
    Here(Error),
}

impl Session {
    pub(super) fn new(client: Client, canceller: Canceller, driver: Driver) -> Self {
        Self {
            client,
            canceller,
            driver,
            prelude: None,
            verified: HashSet::new(),
            shuns_scans: false,
            spoilt: false,
        }
    }

    /// Sends all three requests before it waits for any.
    fn rows(
        &self,
        prelude: Option<String>,
        unverified: Option<&Relation>,
        statement: &Statement,
    ) -> impl Stream<Item = Result<tokio_postgres::Row, Halt>> {
        let prelude = async move {
            match prelude {
                Some(sql) => self.client.batch_execute(&sql).await,
                None => Ok(()),
            }
        };
        let unchanged = async move {
            let Some(relation) = unverified else {
                return Ok(true);
            };
            let check = catalog::check(relation);
            let rows = self
                .client
                .query_typed_raw(&check.text, Bound::all(&check))
                .await?;
            Ok(!rows.try_collect::<Vec<_>>().await?.is_empty())
        };
        let rows = self
            .client
            .query_typed_raw(&statement.text, Bound::all(statement));
        let started = async move {
            let (prelude, unchanged, rows) = futures::future::join3(prelude, unchanged, rows).await;
            let unchanged = prelude.and(unchanged).map_err(Halt::Server)?;
            let changed = (!unchanged).then(|| Err(Halt::Here(redefined())));
            Ok(stream::iter(changed).chain(rows.map_err(Halt::Server)?.map_err(Halt::Server)))
        };
        stream::once(started).try_flatten()
    }

    /// Stops a statement whose rows are no longer wanted, and says whether the connection is as before.
    async fn abandon(
        &self,
        mut rows: impl Stream<Item = Result<tokio_postgres::Row, Halt>> + Unpin,
    ) -> bool {
        let was_cancelled = async {
            loop {
                match rows.next().await {
                    Some(Err(Halt::Server(error))) => {
                        return error.code() == Some(&SqlState::QUERY_CANCELED);
                    }
                    Some(_) => {}
                    None => return false,
                }
            }
        };

        match cancel_until(was_cancelled, async || self.canceller.send().await).await {
            Some((_, 0) | (true, 1)) => true,
            _ => {
                tokio::time::sleep(STRAY_CANCEL).await;
                false
            }
        }
    }
}

impl Connection for Session {
    fn is_usable(&mut self) -> bool {
        self.driver.run(async {
            let ping = tokio::time::timeout(PING_TIMEOUT, self.client.batch_execute(""));
            matches!(ping.await, Ok(Ok(())))
        })
    }

    fn relations(&mut self) -> Result<Relations> {
        self.begin()?;
        let relations = catalog::relations(self);
        self.end().and(relations)
    }

    fn activity(&mut self, relation: &Relation) -> Result<TableActivity> {
        catalog::activity(self, relation)
    }

    fn begin(&mut self) -> Result<()> {
        self.prelude = Some(format!("{BEGIN}; {SETTINGS}; SAVEPOINT s"));
        Ok(())
    }

    fn share(&mut self) -> Option<String> {
        // A snapshot cannot be exported from under a savepoint.
        let prelude = self.prelude.replace(AFTER_SUCCESS.into())?;
        let sql =
            format!("{prelude}; RELEASE s; SELECT pg_catalog.pg_export_snapshot(); SAVEPOINT s");
        let messages = self.driver.run(self.client.simple_query(&sql)).ok()?;
        messages.iter().find_map(|message| match message {
            tokio_postgres::SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
            _ => None,
        })
    }

    fn join(&mut self, snapshot_id: &str) -> Result<()> {
        self.prelude = Some(AFTER_SUCCESS.into());
        // Waiting behind an ALTER TABLE that waits for the snapshot's owner would never end.
        self.execute(&format!("{BEGIN}; SET TRANSACTION SNAPSHOT '{snapshot_id}'; {SETTINGS}; SET LOCAL lock_timeout = 100; SAVEPOINT s"))
    }

    fn query(
        &mut self,
        Query {
            statement,
            expecting,
            stop,
        }: Query,
        on_row: OnRow,
    ) -> Result<()> {
        let identity = |relation: &Relation| (relation.sql.clone(), relation.stamp.clone());
        let unverified = expecting.filter(|relation| !self.verified.contains(&identity(relation)));
        let mut prelude = self.prelude.clone();
        if let Some(prelude) = prelude
            .as_mut()
            .filter(|_| statement.shuns_scans != self.shuns_scans)
        {
            let setting = if statement.shuns_scans {
                "off"
            } else {
                "DEFAULT"
            };
            for plan in ["seqscan", "hashjoin", "mergejoin"] {
                *prelude += &format!("; SET LOCAL enable_{plan} = {setting}");
            }
        }
        let (outcome, intact) = self.driver.run(async {
            let mut rows = pin!(self.rows(prelude, unverified, statement));
            let read = async {
                while let Some(row) = rows.try_next().await? {
                    on_row(&Binary(&row)).map_err(Halt::Here)?;
                }
                Ok(())
            };
            // Its first poll sends the prelude, which the next one relies on.
            let outcome = tokio::select! {
                biased;
                outcome = read => outcome,
                () = stop.cancelled() => Err(Halt::Here(cancelled())),
            };
            match outcome {
                Ok(()) => (Ok(()), true),
                Err(Halt::Server(error)) => (Err(failure(error)), true),
                Err(Halt::Here(error)) => (Err(error), self.abandon(rows).await),
            }
        });
        self.spoilt |= !intact;
        if let Some(prelude) = &mut self.prelude {
            *prelude = if outcome.is_ok() {
                AFTER_SUCCESS
            } else {
                AFTER_FAILURE
            }
            .into();
            if outcome.is_ok() {
                self.verified.extend(unverified.map(identity));
                self.shuns_scans = statement.shuns_scans;
            }
        }
        outcome
    }

    fn execute(&mut self, sql: &str) -> Result<()> {
        self.driver
            .run(self.client.batch_execute(sql))
            .map_err(failure)
    }

    fn end(&mut self) -> Result<()> {
        if self.spoilt {
            return Err(cancelled());
        }
        self.verified.clear();
        self.shuns_scans = false;
        if self
            .prelude
            .take()
            .is_none_or(|prelude| prelude.starts_with(BEGIN))
        {
            return Ok(());
        }
        let ended = self.driver.run(async {
            tokio::time::timeout(PING_TIMEOUT, self.client.batch_execute("ROLLBACK")).await
        });
        ended.map_err(|_| no_answer())?.map_err(failure)
    }
}
