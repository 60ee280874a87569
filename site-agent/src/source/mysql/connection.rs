//! Runs prepared statements, whose binary rows hold floats exactly.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use chrono::{DateTime, Datelike, NaiveDate, Timelike};
use geofed_shared::protocol::Value;
use geofed_shared::{Error, Result};
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Opts, Value as Sent};
use tokio_util::sync::CancellationToken;

use super::{catalog, failure};
use crate::source::Gauge;
use crate::source::database::{
    Cell, Connection, MICROS_A_DAY, OnRow, Query, Row, cancelled, redefined,
};
use crate::source::driver::{Driver, PING_TIMEOUT, cancel_until, no_answer};
use crate::source::relation::{Relation, Relations};
use crate::source::sql::{Parameter, Statement};

pub(super) struct Session {
    /// `None` once the server has stopped answering.
    connection: Option<Conn>,
    /// For the second connection that a cancel request needs.
    options: Opts,
    /// The relations that this transaction has found unchanged, with their stamps.
    verified: HashSet<(String, String)>,
    driver: Driver,
}

impl Session {
    pub(super) fn new(connection: Conn, options: Opts, driver: Driver) -> Self {
        Self {
            connection: Some(connection),
            options,
            verified: HashSet::new(),
            driver,
        }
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
        let values: Vec<_> = values.map(sent).collect();
        let kill = format!("KILL QUERY {}", connection.id());
        let (halt, abandoned, mut refusal) = (stop.child_token(), AtomicBool::new(false), None);
        // The protocol cannot leave a result half read, so an unwanted one is read and dropped.
        let read = async {
            let mut rows = connection
                .exec_iter(statement.text.as_str(), values)
                .await?;
            while let Some(row) = rows.next().await? {
                if !abandoned.load(Ordering::Relaxed)
                    && let Err(error) = on_row(&row)
                {
                    refusal = Some(error);
                    abandoned.store(true, Ordering::Relaxed);
                    halt.cancel();
                }
            }
            rows.drop_result().await
        };
        // A request that cannot be sent is repeated like one that was lost.
        let cancel = async || {
            if let Ok(mut other) = Conn::new(self.options.clone()).await {
                drop(other.query_drop(&kill).await);
                drop(other.disconnect().await);
            }
        };
        let outcome = self.driver.run(async {
            let mut read = pin!(read);
            tokio::select! {
                outcome = &mut read => Some(outcome.map_err(failure)),
                () = halt.cancelled() => {
                    abandoned.store(true, Ordering::Relaxed);
                    cancel_until(read, cancel).await.map(|_| Err(cancelled()))
                }
            }
        });
        if outcome.is_none() {
            self.hang_up();
        }
        refusal.map_or_else(|| outcome.unwrap_or_else(|| Err(cancelled())), Err)
    }

    /// The client can be dropped only inside its runtime.
    fn hang_up(&mut self) {
        let _inside = self.driver.enter();
        self.connection = None;
    }

    fn promptly(&mut self, sql: &str) -> Result<()> {
        let connection = self.connection.as_mut().ok_or_else(no_answer)?;
        let outcome = self
            .driver
            .run(async { tokio::time::timeout(PING_TIMEOUT, connection.query_drop(sql)).await });
        outcome.map_err(|_| no_answer())?.map_err(failure)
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

    fn gauge(&mut self, relation: &Relation) -> Result<Gauge> {
        catalog::gauge(self, relation)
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
        self.driver.run(connection.query_drop(sql)).map_err(failure)
    }

    fn end(&mut self) -> Result<(), Error> {
        self.verified.clear();
        self.promptly("ROLLBACK AND NO CHAIN NO RELEASE")
    }
}

impl Row for mysql_async::Row {
    fn cell(&self, field: usize) -> Cell<'_> {
        const BINARY_CHARACTER_SET: u16 = 63;
        let (Some(value), Some(column)) = (self.as_ref(field), self.columns_ref().get(field))
        else {
            return Cell::Null;
        };
        match *value {
            Sent::Bytes(ref bytes) if column.character_set() == BINARY_CHARACTER_SET => {
                Cell::Bytes(bytes)
            }
            Sent::Bytes(ref text) => Cell::Text(text),
            Sent::Int(value) => Cell::Int(value.into()),
            Sent::UInt(value) => Cell::Int(value.into()),
            Sent::Float(value) => Cell::Float(value.into()),
            Sent::Double(value) => Cell::Float(value),
            Sent::Date(year, month, day, hour, minute, second, micros) => {
                // A date such as 0000-00-00 stands for none.
                let date = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into());
                let moment = date.and_then(|date| {
                    date.and_hms_micro_opt(hour.into(), minute.into(), second.into(), micros)
                });
                match (
                    moment.map(|moment| moment.and_utc().timestamp_micros()),
                    column.column_type(),
                ) {
                    (Some(micros), mysql_async::consts::ColumnType::MYSQL_TYPE_DATE) => {
                        Cell::Date(micros / MICROS_A_DAY)
                    }
                    (micros, _) => micros.map_or(Cell::Null, Cell::Timestamp),
                }
            }
            Sent::NULL | Sent::Time(..) => Cell::Null,
        }
    }
}

fn sent(value: &Value) -> Sent {
    let moment = |micros| {
        let at = DateTime::from_timestamp_micros(micros).unwrap_or_default();
        let [month, day, hour, minute, second] =
            [at.month(), at.day(), at.hour(), at.minute(), at.second()].map(|part| part as u8);
        Sent::Date(
            at.year() as u16,
            month,
            day,
            hour,
            minute,
            second,
            at.timestamp_subsec_micros(),
        )
    };
    match value {
        Value::Boolean(value) => Sent::Int((*value).into()),
        Value::Int(value) => Sent::Int(*value),
        Value::Float(value) => Sent::Double(*value),
        Value::Text(text) => Sent::Bytes(text.clone().into()),
        Value::Bytes(bytes) => Sent::Bytes(bytes.clone()),
        Value::Date(days) => moment(i64::from(*days) * MICROS_A_DAY),
        Value::Timestamp { micros, .. } => moment(*micros),
        other => Sent::Bytes(other.to_string().into()),
    }
}
