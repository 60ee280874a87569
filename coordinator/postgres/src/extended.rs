//! The messages of the extended protocol: parse, bind, describe, execute and close.

use std::sync::Arc;

use geofed_engine::{Engine, Purpose};
use geofed_shared::types::{Datum, Type, text};
use geofed_shared::{Error, Result, SqlState};
use geofed_sql::{Command, Parameter};
use geofed_system::types::TypeEntry;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete,
    TARGET_TYPE_BYTE_PORTAL, TARGET_TYPE_BYTE_STATEMENT,
};

use crate::connection::{Connection, Portal, Prepared};
use crate::rows::{Columns, Formats};
use crate::wire::not_utf8;
use crate::{binary, violation};

impl Connection {
    pub(crate) async fn parse(
        &mut self,
        Parse {
            name,
            query,
            type_oids,
            ..
        }: Parse,
    ) -> Result<()> {
        let mut commands = self.commands(&query)?;
        if commands.len() > 1 {
            return Err(SqlState::SYNTAX_ERROR
                .error("cannot insert multiple commands into a prepared statement"));
        }
        let declared = |oid: u32| match oid {
            0 => Ok(Type::Unknown),
            _ => TypeEntry::numbered(oid)
                .and_then(TypeEntry::to_type)
                .ok_or_else(|| {
                    Error::unsupported(format!("no parameter can have the type with oid {oid}"))
                }),
        };
        let types = type_oids.into_iter().map(declared).collect::<Result<_>>()?;
        self.prepare(name.unwrap_or_default(), commands.pop(), types, query.len())
            .await?;
        self.out.send(ParseComplete::new())
    }

    pub(crate) async fn prepare(
        &mut self,
        name: String,
        command: Option<Command>,
        types: Vec<Type>,
        bytes: usize,
    ) -> Result<()> {
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            return Err(SqlState::DUPLICATE_PREPARED_STATEMENT
                .error(format!("prepared statement \"{name}\" already exists")));
        }
        self.must_have_room(bytes)?;
        let prepared = self.described(command, types, bytes).await?;
        self.statements.insert(name, Arc::new(prepared));
        Ok(())
    }

    /// Binds the statement's query, if it has one, for the types of its parameters and its columns.
    pub(crate) async fn described(
        &mut self,
        command: Option<Command>,
        mut types: Vec<Type>,
        bytes: usize,
    ) -> Result<Prepared> {
        let mut columns = None;
        if let Some(command) = &command {
            self.must_be_runnable(command)?;
            if let Some(query) = self.query_of(command)? {
                let session = match command {
                    Command::Change(change) => {
                        Engine::session_for(change, self.transaction.session())?
                    }
                    _ => self.transaction.session().clone(),
                };
                let caller = self.caller()?;
                let engine = self.server().engine.clone();
                let header = engine
                    .describe(&query.sql, &types, &caller, &session, Purpose::Running)
                    .await
                    .map_err(|error| query.locate(error))?;
                (types, columns) = (header.parameters.clone(), Some(Columns::of(&header)));
            }
        }
        let settled = |of: &Type| {
            if *of == Type::Unknown {
                Type::Text
            } else {
                of.base().clone()
            }
        };
        Ok(Prepared {
            command,
            types: types.iter().map(settled).collect(),
            columns,
            bytes,
        })
    }

    pub(crate) fn bind(&mut self, bind: Bind) -> Result<()> {
        let (name, prepared) = (
            bind.portal_name.unwrap_or_default(),
            self.statement(&bind.statement_name.unwrap_or_default())?,
        );
        prepared
            .command
            .iter()
            .try_for_each(|command| self.must_be_runnable(command))?;
        let (given, wanted) = (bind.parameters.len(), prepared.types.len());
        if given != wanted {
            return Err(violation(format!(
                "the message has {given} parameters, and the statement takes {wanted}"
            )));
        }
        let (formats, zone) = (
            Formats::new(bind.parameter_format_codes, given)?,
            &self.transaction.session().settings.zone,
        );
        let parameter = |(at, (bytes, of)): (usize, (&Option<bytes::Bytes>, &Type))| {
            let value = match bytes {
                None => Ok(Datum::Null),
                Some(bytes) if formats.is_binary(at) => binary::read(bytes, of),
                Some(bytes) => text::parse(
                    std::str::from_utf8(bytes).map_err(|_| not_utf8())?,
                    of,
                    zone,
                ),
            };
            value
                .and_then(|value| Parameter::new(value, of.clone()))
                .map_err(|error| error.context(format_args!("parameter ${}", at + 1)))
        };
        let parameters = bind
            .parameters
            .iter()
            .zip(&prepared.types)
            .enumerate()
            .map(parameter)
            .collect::<Result<_>>()?;
        let width = self
            .result_columns(&prepared)
            .map_or(bind.result_column_format_codes.len(), |columns| {
                columns.len()
            });
        let mut portal = self.portal(
            prepared,
            parameters,
            Some(Formats::new(bind.result_column_format_codes, width)?),
        );
        portal.bytes += bind
            .parameters
            .iter()
            .flatten()
            .map(bytes::Bytes::len)
            .sum::<usize>();
        self.open(name, portal)?;
        self.out.send(BindComplete::new())
    }

    pub(crate) fn open(&mut self, name: String, portal: Portal) -> Result<()> {
        if name.is_empty() {
            self.portals.remove("");
        } else if self.portals.contains_key(&name) {
            return Err(
                SqlState::DUPLICATE_CURSOR.error(format!("cursor \"{name}\" already exists"))
            );
        }
        self.must_have_room(portal.bytes)?;
        self.portals.insert(name, portal);
        Ok(())
    }

    pub(crate) fn describe(
        &mut self,
        Describe {
            target_type, name, ..
        }: Describe,
    ) -> Result<()> {
        let name = name.unwrap_or_default();
        let (prepared, formats) = match target_type {
            TARGET_TYPE_BYTE_STATEMENT => {
                let prepared = self.statement(&name)?;
                self.out.send(ParameterDescription::new(
                    prepared
                        .types
                        .iter()
                        .map(|of| TypeEntry::of(of).oid)
                        .collect(),
                ))?;
                (prepared, None)
            }
            TARGET_TYPE_BYTE_PORTAL => self
                .portals
                .get(&name)
                .map(|portal| (Arc::clone(&portal.prepared), portal.formats.clone()))
                .ok_or_else(|| no_portal(&name))?,
            _ => return Err(violation("only a statement or a portal can be described")),
        };
        match self.result_columns(&prepared) {
            Some(columns) => self
                .out
                .send(columns.description(&formats.unwrap_or_default())),
            None => self.out.send(NoData::new()),
        }
    }

    /// Those of the rows that the statement itself sends.
    fn result_columns(&self, prepared: &Prepared) -> Option<Columns> {
        match prepared.command.as_ref()? {
            Command::Query(_) | Command::Show(_) => prepared.columns.clone(),
            Command::Fetch {
                name, skips: false, ..
            } => self.portals.get(name)?.prepared.columns.clone(),
            Command::Execute { name, .. } => self.statements.get(name)?.columns.clone(),
            _ => None,
        }
    }

    pub(crate) async fn execute(&mut self, Execute { name, max_rows, .. }: Execute) -> Result<()> {
        let name = name.unwrap_or_default();
        let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        self.run(
            &mut portal,
            u64::try_from(max_rows)
                .ok()
                .filter(|most| *most > 0)
                .unwrap_or(u64::MAX),
        )
        .await?;
        if portal.cursor.is_some() {
            self.portals.insert(name, portal);
        }
        Ok(())
    }

    pub(crate) fn close(
        &mut self,
        Close {
            target_type, name, ..
        }: Close,
    ) -> Result<()> {
        match target_type {
            TARGET_TYPE_BYTE_STATEMENT => drop(self.statements.remove(&name.unwrap_or_default())),
            TARGET_TYPE_BYTE_PORTAL => drop(self.portals.remove(&name.unwrap_or_default())),
            _ => return Err(violation("only a statement or a portal can be closed")),
        }
        self.out.send(CloseComplete::new())
    }

    pub(crate) fn statement(&self, name: &str) -> Result<Arc<Prepared>> {
        let missing = || {
            SqlState::INVALID_SQL_STATEMENT_NAME
                .error(format!("prepared statement \"{name}\" does not exist"))
        };
        self.statements.get(name).cloned().ok_or_else(missing)
    }
}

pub(crate) fn no_portal(name: &str) -> Error {
    SqlState::INVALID_CURSOR_NAME.error(format!("cursor \"{name}\" does not exist"))
}
