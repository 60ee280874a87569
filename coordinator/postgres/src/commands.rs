//! Runs one statement, from either protocol.

use std::sync::Arc;

use geofed_shared::function::quote_identifier;
use geofed_shared::serving::Reading;
use geofed_shared::types::{Datum, Type, cast};
use geofed_shared::{Error, Result, SqlState};
use geofed_sql::{Command, Direction, Parameter, QueryText, Transaction};
use geofed_system::Assignment;
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{
    CommandComplete, EmptyQueryResponse, TransactionStatus as Status,
};

use crate::connection::{Connection, Portal, Prepared};
use crate::cursor::Cursor;
use crate::extended::no_portal;
use crate::rows::Formats;

impl Connection {
    /// A query sends at most so many rows, and its portal can then be run again.
    pub(crate) async fn run(&mut self, portal: &mut Portal, most: u64) -> Result<()> {
        let prepared = Arc::clone(&portal.prepared);
        let Some(command) = &prepared.command else {
            return self.out.send(EmptyQueryResponse::new());
        };
        let reading = Reading::new("PostgresStatement");
        let outcome = self.perform(command, portal, most).await;
        reading.close(&outcome);
        match outcome? {
            Some(tag) => self.out.send(CommandComplete::new(tag)),
            None => self.out.send(PortalSuspended::new()),
        }
    }

    pub(crate) fn must_be_runnable(&self, command: &Command) -> Result<()> {
        match self.transaction.status != Status::Error
            || matches!(
                command,
                Command::Transaction(Transaction::End { .. } | Transaction::RollbackTo(_))
            ) {
            true => Ok(()),
            false => Err(SqlState::IN_FAILED_SQL_TRANSACTION.error(
                "current transaction is aborted, commands ignored until end of transaction block",
            )),
        }
    }

    /// The query that takes the statement's parameters.
    pub(crate) fn query_of(&self, command: &Command) -> Result<Option<QueryText>> {
        Ok(match command {
            Command::Query(query)
            | Command::Declare { query, .. }
            | Command::Copy { query, .. } => Some(query.clone()),
            Command::Change(change) => change.query().cloned(),
            Command::Execute { arguments, .. } => arguments.clone(),
            Command::Show(None) => Some(QueryText::made_up(
                "SELECT name, setting, short_desc AS description FROM pg_settings".into(),
            )),
            Command::Show(Some(name)) => {
                let (name, _) = self.transaction.session().settings.get(name)?;
                Some(QueryText::made_up(format!(
                    "SELECT current_setting('{}') AS {}",
                    name.replace('\'', "''"),
                    quote_identifier(&name)
                )))
            }
            _ => None,
        })
    }

    /// Gives the tag that completes it, or `None` if it has more rows.
    async fn perform(
        &mut self,
        command: &Command,
        portal: &mut Portal,
        most: u64,
    ) -> Result<Option<String>> {
        self.must_be_runnable(command)?;
        let tag = match command {
            Command::Query(_) | Command::Show(_) | Command::Execute { .. } => {
                let formats = portal.formats.clone();
                let cursor = self.cursor_of(portal).await?;
                let count = self
                    .send_rows(cursor, formats, &Formats::default(), most)
                    .await?;
                let tag = match command {
                    Command::Show(_) => "SHOW".into(),
                    _ if cursor.is_plan() => "EXPLAIN".into(),
                    _ => format!("SELECT {count}"),
                };
                return Ok((count < most).then_some(tag));
            }
            Command::Copy { options, .. } => {
                let cursor = self.cursor_of(portal).await?;
                return Ok(Some(format!("COPY {}", self.copy(cursor, options).await?)));
            }
            Command::CopyFrom {
                table,
                columns,
                options,
            } => {
                return Ok(Some(format!(
                    "COPY {}",
                    self.copy_in(table, columns, options).await?
                )));
            }
            Command::Change(change) => {
                let (engine, query) = (
                    self.server().engine.clone(),
                    self.query(portal.parameters.clone())?,
                );
                let changed = engine.change(change, query).await?;
                return self.keep(changed.temporary).map(|()| Some(changed.tag));
            }
            Command::DiscardTemporary => self.keep(Default::default()).map(|()| "DISCARD TEMP")?,
            Command::Fetch {
                name,
                direction,
                skips,
            } => {
                let count = self
                    .fetch(name, *direction, *skips, portal.formats.clone())
                    .await?;
                return Ok(Some(format!(
                    "{} {count}",
                    if *skips { "MOVE" } else { "FETCH" }
                )));
            }
            Command::Declare {
                name,
                is_binary,
                is_held,
                query,
            } => {
                if !is_held && !self.has_several {
                    self.transaction.must_be_explicit("DECLARE CURSOR")?;
                }
                let (command, types, bytes) = (
                    Some(Command::Query(query.clone())),
                    portal.prepared.types.clone(),
                    portal.bytes,
                );
                let prepared = match portal.prepared.columns.clone() {
                    None => self.described(command, types, bytes).await?,
                    columns => Prepared {
                        command,
                        types,
                        columns,
                        bytes,
                    },
                };
                let mut declared = self.portal(
                    Arc::new(prepared),
                    portal.parameters.clone(),
                    Some(Formats::all(*is_binary)),
                );
                declared.is_held = *is_held;
                self.cursor_of(&mut declared).await?;
                self.open(name.clone(), declared)?;
                "DECLARE CURSOR"
            }
            Command::Close(Some(name)) => self
                .portals
                .remove(name)
                .map(|_| "CLOSE CURSOR")
                .ok_or_else(|| no_portal(name))?,
            Command::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
            Command::Prepare { name, types, query } => {
                self.prepare(
                    name.clone(),
                    Some(Command::Query(query.clone())),
                    types.clone(),
                    query.sql.len(),
                )
                .await?;
                "PREPARE"
            }
            Command::Deallocate(Some(name)) => self
                .statement(name)
                .map(|_| self.statements.remove(name))
                .map(|_| "DEALLOCATE")?,
            Command::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                "DEALLOCATE ALL"
            }
            Command::Transaction(step) => self.transact(step)?,
            Command::Ignored(tag) => tag,
            _ => self.configure(command)?,
        };
        Ok(Some(tag.to_owned()))
    }

    /// The statements that change the session's settings and relations.
    fn configure(&mut self, command: &Command) -> Result<&'static str> {
        let transaction = &mut self.transaction;
        let tag = match command {
            Command::Set(assignment) => transaction.assign(assignment).map(|()| "SET")?,
            Command::Reset(Some(name)) => transaction
                .assign(&Assignment {
                    name: name.clone(),
                    value: None,
                    is_local: false,
                })
                .map(|()| "RESET")?,
            Command::DiscardAll if transaction.status != Status::Idle => {
                return Err(SqlState::ACTIVE_SQL_TRANSACTION
                    .error("DISCARD ALL cannot run inside a transaction block"));
            }
            _ => {
                transaction.change(false, |session, initial| {
                    match command {
                        Command::CreateRelation(definition) => {
                            session.relations.push(definition.clone())
                        }
                        Command::DiscardAll => {
                            (session.settings, session.relations) = (initial.clone(), Vec::new())
                        }
                        _ => session.settings = initial.clone(),
                    }
                    Ok(())
                })?;
                match command {
                    Command::CreateRelation(_) => "CREATE RELATION",
                    Command::DiscardAll => {
                        self.statements.clear();
                        self.portals.clear();
                        self.keep(Default::default())?;
                        "DISCARD ALL"
                    }
                    _ => "RESET",
                }
            }
        };
        self.server()
            .engine
            .check(self.transaction.session())
            .map(|()| tag)
    }

    fn transact(&mut self, step: &Transaction) -> Result<&'static str> {
        let status = self.transaction.status;
        Ok(match step {
            Transaction::Begin { tag, is_isolated } => {
                if status != Status::Idle {
                    self.warn(
                        "WARNING",
                        &SqlState::ACTIVE_SQL_TRANSACTION
                            .error("there is already a transaction in progress"),
                    )?;
                } else if *is_isolated {
                    self.warn(
                        "NOTICE",
                        &Error::unsupported(
                            "each statement has its own snapshots, as in READ COMMITTED",
                        ),
                    )?;
                }
                self.transaction.status = Status::Transaction;
                tag
            }
            Transaction::End { commits, chains } => {
                if *chains {
                    self.transaction.must_be_explicit("AND CHAIN")?;
                } else if status == Status::Idle {
                    self.warn(
                        "WARNING",
                        &SqlState::NO_ACTIVE_SQL_TRANSACTION
                            .error("there is no transaction in progress"),
                    )?;
                }
                let commits = *commits && status != Status::Error;
                self.end_transaction(commits);
                self.transaction.status = if *chains {
                    Status::Transaction
                } else {
                    Status::Idle
                };
                if commits { "COMMIT" } else { "ROLLBACK" }
            }
            Transaction::Savepoint(name) => self.transaction.save(name).map(|()| "SAVEPOINT")?,
            Transaction::Release(name) => {
                self.transaction.release(name)?;
                let depth = self.transaction.depth();
                self.portals
                    .values_mut()
                    .for_each(|portal| portal.depth = portal.depth.min(depth));
                "RELEASE"
            }
            Transaction::RollbackTo(name) => {
                self.transaction.roll_back_to(name)?;
                let depth = self.transaction.depth();
                self.portals.retain(|_, portal| portal.depth < depth);
                "ROLLBACK"
            }
        })
    }

    /// A simple query has no `formats`, and gets those that the cursor was declared with.
    async fn fetch(
        &mut self,
        name: &str,
        direction: Direction,
        skips: bool,
        formats: Option<Formats>,
    ) -> Result<u64> {
        let mut portal = self.portals.remove(name).ok_or_else(|| no_portal(name))?;
        let declared = portal.formats.clone().unwrap_or_default();
        let cursor = self.cursor_of(&mut portal).await?;
        let (skipped, wanted) = match direction {
            Direction::Forward(0) | Direction::Relative(0) | Direction::Absolute(0)
                if cursor.position == 0 =>
            {
                (0, 0)
            }
            Direction::Forward(count @ 1..) => (0, count),
            Direction::Relative(count @ 1..) => (count - 1, 1),
            Direction::Absolute(place) if place > cursor.position => {
                (place - cursor.position - 1, 1)
            }
            _ => {
                return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                    .error("cursor can only scan forward"));
            }
        };
        self.skip_rows(cursor, skipped).await?;
        let count = if skips {
            self.skip_rows(cursor, wanted).await?
        } else {
            self.send_rows(cursor, formats, &declared, wanted).await?
        };
        self.portals.insert(name.to_owned(), portal);
        Ok(count)
    }

    /// The portal's rows, under the settings that hold when they are first asked for.
    async fn cursor_of<'p>(&mut self, portal: &'p mut Portal) -> Result<&'p mut Cursor> {
        if let Some(cursor) = portal.cursor.take() {
            return Ok(portal.cursor.insert(cursor));
        }
        let own = self.unstarted(&portal.prepared, portal.parameters.clone())?;
        let cursor = match &portal.prepared.command {
            Some(Command::Execute { name, .. }) => {
                let prepared = self.statement(name)?;
                let parameters = self.arguments(own, &prepared.types).await?;
                self.unstarted(&prepared, parameters)?
            }
            _ => own,
        };
        Ok(portal
            .cursor
            .insert(cursor.ok_or_else(|| Error::unsupported("that statement gives no rows"))?))
    }

    fn unstarted(&self, prepared: &Prepared, parameters: Vec<Parameter>) -> Result<Option<Cursor>> {
        let query = prepared
            .command
            .as_ref()
            .map(|command| self.query_of(command))
            .transpose()?
            .flatten();
        Ok(query.map(|query| {
            Cursor::new(
                query,
                parameters,
                self.transaction.session().clone(),
                prepared.columns.clone(),
            )
        }))
    }

    /// The one row of the query that `EXECUTE` lists its arguments in.
    async fn arguments(&mut self, query: Option<Cursor>, types: &[Type]) -> Result<Vec<Parameter>> {
        let values = match query {
            Some(mut cursor) => self.first_row(&mut cursor).await?,
            None => Vec::new(),
        };
        if values.len() != types.len() {
            return Err(SqlState::SYNTAX_ERROR.error(format!(
                "the statement takes {} parameters, and {} are given",
                types.len(),
                values.len()
            )));
        }
        let zone = &self.transaction.session().settings.zone;
        let parameter = |((value, given), of): ((Datum, Type), &Type)| {
            Parameter::new(cast::convert(value, &given, of, zone)?, of.clone())
        };
        values.into_iter().zip(types).map(parameter).collect()
    }
}
