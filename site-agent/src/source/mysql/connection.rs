//! Runs prepared statements, whose binary rows hold floats exactly.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use chrono::{DateTime, NaiveDateTime};
use futures::TryStreamExt;
use geofed_shared::protocol::Value;
use geofed_shared::{Error, Result};
use sqlx::mysql::{MySqlArguments, MySqlConnectOptions, MySqlRow};
use sqlx::{
    Arguments, AssertSqlSafe, Column, ConnectOptions, Connection as _, Decode, Executor, MySql,
    MySqlConnection, Row as _, Type, TypeInfo, ValueRef,
};
use tokio_util::sync::CancellationToken;

use super::{catalog, failure};
use crate::source::TableActivity;
use crate::source::database::{
    Cell, Connection, MICROS_A_DAY, OnRow, Query, Row, cancelled, redefined,
};
use crate::source::driver::{
    CONNECT_TIMEOUT, Driver, KEEPALIVE, PING_TIMEOUT, cancel_until, no_answer,
};
use crate::source::relation::{Relation, Relations};
use crate::source::sql::{Parameter, Statement};

pub(super) struct Session {
    /// `None` once the server has stopped answering.
    connection: Option<MySqlConnection>,
    /// The server's number for the connection.
    id: u64,
    /// For the second connection that a cancel request needs.
    options: MySqlConnectOptions,
    /// The relations that this transaction has found unchanged, with their stamps.
    verified: HashSet<(String, String)>,
    driver: Driver,
}

impl Session {
    pub(super) fn new(
        mut connection: MySqlConnection,
        options: MySqlConnectOptions,
        driver: Driver,
    ) -> Result<Self> {
        let id = driver.run(connection.fetch_one("SELECT CONNECTION_ID()"));
        Ok(Self {
            id: id
                .and_then(|row| row.try_get_unchecked(0))
                .map_err(failure)?,
            connection: Some(connection),
            options,
            verified: HashSet::new(),
            driver,
        })
    }

    fn run(
        &mut self,
        statement: &Statement,
        stop: &CancellationToken,
        on_row: OnRow,
    ) -> Result<()> {
        let connection = self.connection.as_mut().ok_or_else(no_answer)?;
        let values = statement
            .parameters
            .iter()
            .flat_map(|parameter| match parameter {
                Parameter::One(value) => std::slice::from_ref(value),
                Parameter::List(values) => values,
                Parameter::Places(_) => &[],
            });
        let mut arguments = MySqlArguments::default();
        for value in values {
            bind(value, &mut arguments).map_err(Error::internal)?;
        }
        let (halt, abandoned, mut refusal) = (stop.child_token(), AtomicBool::new(false), None);
        // The protocol cannot leave a result half read, so an unwanted one is read and dropped.
        let read = async {
            let query = sqlx::query_with(AssertSqlSafe(statement.text.as_str()), arguments);
            let mut rows = query.fetch(connection);
            while let Some(row) = rows.try_next().await? {
                if !abandoned.load(Ordering::Relaxed)
                    && let Err(error) = on_row(&row)
                {
                    refusal = Some(error);
                    abandoned.store(true, Ordering::Relaxed);
                    halt.cancel();
                }
            }
            Ok(())
        };
        // A request that cannot be sent is repeated like one that was lost.
        let cancel = async || {
            if let Ok(mut other) = self.options.connect().await {
                drop(
                    other
                        .execute(AssertSqlSafe(format!("KILL QUERY {}", self.id)))
                        .await,
                );
                drop(other.close().await);
            }
        };
        let outcome = self.driver.run(async {
            let mut read = pin!(read);
            tokio::select! {
                outcome = &mut read => Some(outcome.map_err(failure)),
                () = until_unreachable(&self.options) => None,
                () = halt.cancelled() => {
                    abandoned.store(true, Ordering::Relaxed);
                    cancel_until(read, cancel).await.map(|_| Err(cancelled()))
                }
            }
        });
        if outcome.is_none() {
            self.hang_up();
        }
        refusal.map_or_else(
            || {
                outcome.unwrap_or_else(|| {
                    Err(if halt.is_cancelled() {
                        cancelled()
                    } else {
                        no_answer()
                    })
                })
            },
            Err,
        )
    }

    /// The client can be dropped only inside its runtime.
    fn hang_up(&mut self) {
        let _inside = self.driver.enter();
        self.connection = None;
    }

    fn promptly(&mut self, sql: &str) -> Result<()> {
        let connection = self.connection.as_mut().ok_or_else(no_answer)?;
        let outcome = self.driver.run(async {
            tokio::time::timeout(PING_TIMEOUT, connection.execute(AssertSqlSafe(sql))).await
        });
        outcome.map_err(|_| no_answer())?.map(drop).map_err(failure)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.hang_up();
    }
}

impl Connection for Session {
    fn is_usable(&mut self) -> bool {
        self.promptly("DO 0").is_ok()
    }

    fn relations(&mut self) -> Result<Relations> {
        catalog::relations(self)
    }

    fn activity(&mut self, relation: &Relation) -> Result<TableActivity> {
        catalog::activity(self, relation)
    }

    fn begin(&mut self) -> Result<()> {
        // The snapshot is taken by the first read, once that has locked its table.
        self.execute("START TRANSACTION READ ONLY")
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
        let identity =
            expecting.map(|relation| (relation.name.name.clone(), relation.stamp.clone()));
        if let Some((name, stamp)) = identity.filter(|identity| !self.verified.contains(identity)) {
            if catalog::stamp(self, &name)? != stamp {
                return Err(redefined());
            }
            self.verified.insert((name, stamp));
        }
        self.run(statement, stop, on_row)
    }

    fn execute(&mut self, sql: &str) -> Result<()> {
        let connection = self.connection.as_mut().ok_or_else(no_answer)?;
        let outcome = self.driver.run(connection.execute(AssertSqlSafe(sql)));
        outcome.map(drop).map_err(failure)
    }

    fn end(&mut self) -> Result<(), Error> {
        self.verified.clear();
        self.promptly("ROLLBACK AND NO CHAIN NO RELEASE")
    }
}

/// Ends once the server takes no more connections. sqlx sets no TCP keepalive, so a statement would
/// otherwise wait for a vanished server until the query's deadline.
async fn until_unreachable(options: &MySqlConnectOptions) {
    loop {
        tokio::time::sleep(3 * KEEPALIVE).await;
        match tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await {
            Ok(Ok(other)) => drop(other.close().await),
            Ok(Err(sqlx::Error::Io(_))) | Err(_) => return,
            // A refusal is an answer too.
            Ok(Err(_)) => {}
        }
    }
}

impl Row for MySqlRow {
    fn cell(&self, field: usize) -> Cell<'_> {
        // A date such as 2024-02-31 cannot be decoded, and stands for none.
        decode(self, field).unwrap_or(Cell::Null)
    }
}

fn decode(row: &MySqlRow, field: usize) -> Option<Cell<'_>> {
    fn read<'r, T: Decode<'r, MySql>>(row: &'r MySqlRow, field: usize) -> Option<T> {
        T::decode(
            row.try_get_raw(field)
                .ok()
                .filter(|value| !value.is_null())?,
        )
        .ok()
    }
    let micros = || {
        Some(
            read::<NaiveDateTime>(row, field)?
                .and_utc()
                .timestamp_micros(),
        )
    };
    let declared = row.columns().get(field)?.type_info();
    Some(match declared.name() {
        "FLOAT" | "DOUBLE" => Cell::Float(read(row, field)?),
        "DATE" => Cell::Date(micros()? / MICROS_A_DAY),
        "DATETIME" | "TIMESTAMP" => Cell::Timestamp(micros()?),
        _ if <i64 as Type<MySql>>::compatible(declared) => {
            Cell::Int(read::<i64>(row, field)?.into())
        }
        _ if <u64 as Type<MySql>>::compatible(declared) => {
            Cell::Int(read::<u64>(row, field)?.into())
        }
        _ if <str as Type<MySql>>::compatible(declared) => Cell::Text(read(row, field)?),
        _ => Cell::Bytes(read(row, field)?),
    })
}

fn bind(value: &Value, arguments: &mut MySqlArguments) -> Result<(), sqlx::error::BoxDynError> {
    let time = |micros| {
        DateTime::from_timestamp_micros(micros)
            .unwrap_or_default()
            .naive_utc()
    };
    match value {
        Value::Boolean(value) => arguments.add(i64::from(*value)),
        Value::Int(value) => arguments.add(value),
        Value::Float(value) => arguments.add(value),
        Value::Text(text) => arguments.add(text),
        Value::Bytes(bytes) => arguments.add(bytes),
        Value::Date(days) => arguments.add(time(i64::from(*days) * MICROS_A_DAY)),
        Value::Timestamp { micros, .. } => arguments.add(time(*micros)),
        other => arguments.add(other.to_string()),
    }
}
