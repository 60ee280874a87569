//! A query's rows, taken a few at a time. The query starts when the first is wanted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use geofed_engine::{Answer, Query};
use geofed_shared::serving::compute;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::{Parameter, QueryText, Session};
use tokio_util::sync::CancellationToken;

use crate::connection::Connection;
use crate::rows::{Batch, Columns, Formats};

pub(crate) struct Cursor {
    query: QueryText,
    session: Session,
    /// As the client was told them, or is to be.
    columns: Option<Columns>,
    /// How many rows it has passed.
    pub(crate) position: u64,
    state: State,
}

enum State {
    Unstarted(Vec<Parameter>),
    Running {
        answer: Answer,
        rest: Option<Batch>,
        read: Instant,
    },
    Ended,
    Expired(Duration),
}

impl Cursor {
    pub(crate) fn new(
        query: QueryText,
        parameters: Vec<Parameter>,
        session: Session,
        columns: Option<Columns>,
    ) -> Self {
        Self {
            query,
            session,
            columns,
            position: 0,
            state: State::Unstarted(parameters),
        }
    }

    pub(crate) fn is_plan(&self) -> bool {
        self.query
            .sql
            .get(..7)
            .is_some_and(|verb| verb.eq_ignore_ascii_case("explain"))
    }

    /// `None` unless its query is running.
    pub(crate) fn last_read(&self) -> Option<Instant> {
        match self.state {
            State::Running { read, .. } => Some(read),
            _ => None,
        }
    }

    /// Ends its query if that has gone unread so long.
    pub(crate) fn expire(&mut self, patience: Duration) {
        if self
            .last_read()
            .is_some_and(|read| read.elapsed() >= patience)
        {
            self.state = State::Expired(patience);
        }
    }
}

impl Connection {
    /// Starts the query, unless its columns are known.
    pub(crate) async fn columns(&mut self, cursor: &mut Cursor) -> Result<Columns> {
        if cursor.columns.is_none() {
            self.start(cursor).await?;
        }
        cursor
            .columns
            .clone()
            .ok_or_else(|| Error::internal("a query has no header"))
    }

    async fn start(&mut self, cursor: &mut Cursor) -> Result<()> {
        let State::Unstarted(parameters) = &mut cursor.state else {
            return Ok(());
        };
        let (server, caller) = (Arc::clone(self.server()), self.caller()?);
        let query = Query {
            sql: cursor.query.sql.clone(),
            parameters: std::mem::take(parameters),
            caller,
            session: cursor.session.clone(),
        };
        let answer = server
            .engine
            .start(query, CancellationToken::new())
            .await
            .map_err(|error| cursor.query.locate(error))?;
        answer
            .header
            .warnings
            .iter()
            .try_for_each(|warning| self.warn("WARNING", warning))?;
        let columns = Columns::of(&answer.header);
        if cursor
            .columns
            .replace(columns.clone())
            .is_some_and(|told| !told.has_types_of(&columns))
        {
            return Err(Error::unsupported(
                "cached plan must not change result type",
            ));
        }
        cursor.state = State::Running {
            answer,
            rest: None,
            read: Instant::now(),
        };
        Ok(())
    }

    /// Hands at most so many rows to `take`, and counts them.
    pub(crate) async fn read(
        &mut self,
        cursor: &mut Cursor,
        most: u64,
        mut take: impl FnMut(&Batch, usize, &mut bytes::BytesMut) -> Result<()>,
    ) -> Result<u64> {
        let first = cursor.position;
        while cursor.position - first < most {
            self.start(cursor).await?;
            let (answer, rest, read) = match &mut cursor.state {
                State::Running { answer, rest, read } => (answer, rest, read),
                State::Expired(patience) => {
                    return Err(Error::new(
                        ErrorKind::DeadlineExceeded,
                        format!(
                            "the cursor was closed after {patience:?} without a read (limits.cursor_timeout)"
                        ),
                    ));
                }
                _ => break,
            };
            if let Some(batch) = rest.as_mut().filter(|batch| !batch.unread.is_empty()) {
                while cursor.position - first < most
                    && !self.out.is_full()
                    && let Some(row) = batch.unread.next()
                {
                    let start = self.out.buffer.len();
                    let mut write = || take(batch, row, &mut self.out.buffer);
                    let written = match batch.has_huge_rows {
                        true => compute(write),
                        false => write(),
                    };
                    written.inspect_err(|_| self.out.buffer.truncate(start))?;
                    cursor.position += 1;
                }
                if self.out.is_full() {
                    self.out.flush().await?;
                }
                *read = Instant::now();
            } else if let Some(rows) = answer
                .batches
                .try_next()
                .await
                .map_err(|error| cursor.query.locate(error))?
            {
                *rest = Some(Batch::new(&rows, &answer.header)?);
            } else {
                answer
                    .header
                    .database
                    .take_assignments()
                    .iter()
                    .try_for_each(|assignment| self.transaction.assign(assignment))?;
                cursor.state = State::Ended;
            }
        }
        Ok(cursor.position - first)
    }

    /// Without `formats` this is a simple query, which describes the rows first and has the `usual` ones.
    pub(crate) async fn send_rows(
        &mut self,
        cursor: &mut Cursor,
        formats: Option<Formats>,
        usual: &Formats,
        most: u64,
    ) -> Result<u64> {
        if formats.is_none() {
            let description = self.columns(cursor).await?.description(usual);
            self.out.send(description)?;
        }
        self.read(cursor, most, |batch, row, out| {
            batch.write_row(row, formats.as_ref().unwrap_or(usual), out)
        })
        .await
    }

    pub(crate) async fn skip_rows(&mut self, cursor: &mut Cursor, most: u64) -> Result<u64> {
        self.read(cursor, most, |_, _, _| Ok(())).await
    }

    pub(crate) async fn first_row(&mut self, cursor: &mut Cursor) -> Result<Vec<(Datum, Type)>> {
        let mut values = Vec::new();
        self.read(cursor, 1, |batch, row, _| {
            batch.values(row).map(|found| values = found)
        })
        .await?;
        Ok(values)
    }
}
