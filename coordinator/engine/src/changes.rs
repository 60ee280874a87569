//! Carries out the statements that change a session's temporary tables. Each gives the session's
//! tables as they then are, so one that fails has changed nothing.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use futures::TryStreamExt;
use geofed_executor::MemoryBudget;
use geofed_logical::interchange::import;
use geofed_logical::temporary::{
    ColumnDefinition, OnCommit, SCHEMA, Temporary, TemporaryTable, TemporaryView, reserve,
};
use geofed_shared::serving::compute_for;
use geofed_shared::types::{Declared, Type};
use geofed_shared::{Error, Result, SqlState};
use geofed_sql::{Change, Content, Destination, QueryText, Session, quoted};
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use crate::{Answer, Engine, Purpose, Query};

/// What a change has led to.
pub struct Changed {
    pub temporary: Temporary,
    pub rows: u64,
    /// PostgreSQL's word for it, as in `INSERT 0 3`.
    pub tag: String,
}

impl Engine {
    /// What a session's temporary tables count against.
    fn memory_of(&self, temporary: &mut Temporary) -> Arc<dyn MemoryPool> {
        let (limit, all) = (
            self.limits().temporary_memory,
            Arc::clone(&self.layers().temporary_memory),
        );
        Arc::clone(
            temporary.memory.get_or_insert_with(|| {
                MemoryBudget::new("limits.temporary_memory", limit, Some(all))
            }),
        )
    }

    /// An empty share of it, for rows on their way into a table.
    pub fn reservation(&self, temporary: &mut Temporary) -> Result<MemoryReservation> {
        reserve(&self.memory_of(temporary), 0)
    }

    /// Adds rows in any of Arrow's types to a table, and first makes that if it is missing.
    pub fn load(&self, temporary: &mut Temporary, name: &str, rows: &RecordBatch) -> Result<()> {
        let memory = self.memory_of(temporary);
        let load = || {
            let fields = rows.schema_ref().fields().iter();
            let columns = fields.map(|field| {
                let of = Some(Type::of(field.data_type())).filter(|of| *of != Type::Unknown);
                ColumnDefinition::new(field.name().clone(), of.unwrap_or(Type::Text).into())
            });
            if !temporary.has(name) {
                let table =
                    TemporaryTable::new(columns.collect(), &[], OnCommit::default(), &memory)?;
                temporary.tables.insert(name.into(), table.into());
            }
            let arrays = rows
                .columns()
                .iter()
                .map(|array| Ok((String::new(), import(array)?)));
            let rows = RecordBatch::try_from_iter(arrays.collect::<Result<Vec<_>>>()?)?;
            let table = table_mut(temporary, name, "loading")?;
            table.append(&table.positions(&[])?, &rows)
        };
        compute_for(rows.num_rows(), || self.within_memory(load))
            .map_err(|error| error.context(format_args!("table {name}")))
    }

    /// The session in which a change's query is bound.
    pub fn session_for(change: &Change, session: &Session) -> Result<Session> {
        let destination = match change {
            Change::Insert { table, columns, .. } => {
                let table = table_of(&session.temporary, table, "INSERT")?;
                let positions = table
                    .positions(columns)?
                    .into_iter()
                    .map(|at| &table.columns[at]);
                Destination::Columns {
                    columns: positions
                        .map(|own| (own.name.clone(), own.declared.clone()))
                        .collect(),
                    are_named: !columns.is_empty(),
                }
            }
            _ => Destination::NewTable,
        };
        Ok(Session {
            destination: Some(destination),
            ..session.clone()
        })
    }

    /// The text of `query` is not read.
    pub async fn change(&self, change: &Change, mut query: Query) -> Result<Changed> {
        let memory = self.memory_of(&mut query.session.temporary);
        let (mut temporary, mut rows) = (query.session.temporary.clone(), 0);
        query.session = Self::session_for(change, &query.session)?;
        let tag = match change {
            Change::CreateTable {
                name,
                may_exist: true,
                ..
            } if temporary.has(name) => "CREATE TABLE".into(),
            Change::CreateTable { name, .. }
            | Change::CreateView {
                name,
                replaces: false,
                ..
            } if temporary.has(name) => {
                return Err(
                    SqlState::DUPLICATE_TABLE.error(format!("relation \"{name}\" already exists"))
                );
            }
            Change::CreateTable {
                name,
                on_commit,
                content: Content::Columns(columns, keys),
                ..
            } => {
                let table = TemporaryTable::new(columns.clone(), keys, *on_commit, &memory)?;
                temporary.tables.insert(name.clone(), table.into());
                "CREATE TABLE".into()
            }
            Change::CreateTable {
                name,
                on_commit,
                content:
                    Content::Query {
                        columns,
                        query: text,
                        has_rows,
                    },
                ..
            } => {
                let answer = self.run(text, query).await?;
                let given = &answer.header.columns;
                if columns.len() > given.len() {
                    return Err(
                        SqlState::SYNTAX_ERROR.error("too many column names were specified")
                    );
                }
                let columns = given.iter().enumerate().map(|(at, (name, typing))| {
                    ColumnDefinition::new(
                        columns.get(at).unwrap_or(name).clone(),
                        typing.declared(),
                    )
                });
                let mut table = TemporaryTable::new(columns.collect(), &[], *on_commit, &memory)?;
                if *has_rows {
                    rows = fill(&mut table, &[], answer)
                        .await
                        .map_err(|error| text.locate(error))?;
                }
                temporary.tables.insert(name.clone(), table.into());
                if *has_rows {
                    format!("SELECT {rows}")
                } else {
                    "CREATE TABLE AS".into()
                }
            }
            Change::CreateView {
                name, query: text, ..
            } => {
                if temporary.tables.contains_key(name) {
                    return Err(
                        SqlState::WRONG_OBJECT_TYPE.error(format!("\"{name}\" is not a view"))
                    );
                }
                let (sql, held) = (text.sql.clone(), reserve(&memory, 1024 + text.sql.len())?);
                let header = self
                    .describe(&sql, &[], &query.caller, &query.session, Purpose::Browsing)
                    .await;
                let header = header.map_err(|error| text.locate(error))?;
                let columns = header
                    .columns
                    .iter()
                    .map(|(name, typing)| ColumnDefinition::new(name.clone(), typing.declared()));
                TemporaryTable::new(columns.collect(), &[], OnCommit::default(), &memory)?;
                temporary
                    .views
                    .insert(name.clone(), TemporaryView { sql, held }.into());
                "CREATE VIEW".into()
            }
            Change::Insert {
                table,
                columns,
                query: text,
            } => {
                let (answer, table) = (
                    self.run(text, query).await?,
                    table_mut(&mut temporary, table, "INSERT")?,
                );
                rows = fill(table, columns, answer)
                    .await
                    .map_err(|error| text.locate(error))?;
                format!("INSERT 0 {rows}")
            }
            Change::Drop {
                names,
                are_views,
                may_lack,
            } => {
                for name in names {
                    let was_there = match are_views {
                        true => temporary.views.remove(name).is_some(),
                        false => temporary.tables.remove(name).is_some(),
                    };
                    // The search path may lead to a site's table of that name.
                    let other = format!("SELECT 1 FROM {}", quoted(name));
                    let is_other = async || {
                        self.describe(
                            &other,
                            &[],
                            &query.caller,
                            &query.session,
                            Purpose::Browsing,
                        )
                        .await
                        .is_ok()
                    };
                    if !was_there && (!may_lack || is_other().await) {
                        return Err(not_own(&temporary, name, "DROP"));
                    }
                }
                if *are_views {
                    "DROP VIEW"
                } else {
                    "DROP TABLE"
                }
                .into()
            }
            Change::Truncate(names) => {
                for name in names {
                    table_mut(&mut temporary, name, "TRUNCATE")?.truncate();
                }
                "TRUNCATE TABLE".into()
            }
            Change::Tune { table, tag } => {
                table_of(&temporary, table, tag).map(|_| tag.to_string())?
            }
        };
        Ok(Changed {
            temporary,
            rows,
            tag,
        })
    }

    /// Inserts the rows of a table that `staging` holds under the name [`STAGED`], and keeps that out
    /// of the session.
    pub async fn insert_staged(
        &self,
        table: &str,
        columns: &[String],
        staging: Temporary,
        mut query: Query,
    ) -> Result<Changed> {
        query.session.temporary = staging;
        let insert = Change::Insert {
            table: table.into(),
            columns: columns.into(),
            query: QueryText::made_up(format!("SELECT * FROM {SCHEMA}.\"{STAGED}\"")),
        };
        let mut changed = self.change(&insert, query).await?;
        changed.temporary.tables.remove(STAGED);
        Ok(changed)
    }

    /// Makes the table [`STAGED`] with the columns that rows for `table` have, but none of their rules.
    pub fn stage(
        &self,
        temporary: &mut Temporary,
        table: &str,
        columns: &[String],
    ) -> Result<Vec<(String, Type)>> {
        let (memory, table) = (
            self.memory_of(temporary),
            table_of(temporary, table, "COPY FROM")?,
        );
        let columns = table
            .positions(columns)?
            .into_iter()
            .map(|at| &table.columns[at]);
        let types = columns
            .map(|own| (own.name.clone(), own.declared.of.base().clone()))
            .collect_vec();
        let plain = types
            .iter()
            .map(|(name, of)| ColumnDefinition::new(name.clone(), Declared::from(of.clone())));
        let staged = TemporaryTable::new(plain.collect(), &[], OnCommit::default(), &memory)?;
        temporary.tables.insert(STAGED.into(), staged.into());
        Ok(types)
    }

    async fn run(&self, text: &QueryText, query: Query) -> Result<Answer> {
        let query = Query {
            sql: text.sql.clone(),
            ..query
        };
        self.start(query, CancellationToken::new())
            .await
            .map_err(|error| text.locate(error))
    }
}

/// The name of rows that are on their way into a table.
pub const STAGED: &str = "rows to insert";

async fn fill(table: &mut TemporaryTable, columns: &[String], mut answer: Answer) -> Result<u64> {
    let (positions, mut rows) = (table.positions(columns)?, 0);
    while let Some(batch) = answer.batches.try_next().await? {
        compute_for(batch.num_rows(), || table.append(&positions, &batch))?;
        rows += batch.num_rows() as u64;
    }
    Ok(rows)
}

fn table_of<'a>(temporary: &'a Temporary, name: &str, verb: &str) -> Result<&'a TemporaryTable> {
    temporary
        .tables
        .get(name)
        .map(Arc::as_ref)
        .ok_or_else(|| not_own(temporary, name, verb))
}

fn table_mut<'a>(
    temporary: &'a mut Temporary,
    name: &str,
    verb: &str,
) -> Result<&'a mut TemporaryTable> {
    let missing = not_own(temporary, name, verb);
    temporary
        .tables
        .get_mut(name)
        .map(Arc::make_mut)
        .ok_or(missing)
}

fn not_own(temporary: &Temporary, name: &str, verb: &str) -> Error {
    match temporary.has(name) {
        true => SqlState::WRONG_OBJECT_TYPE.error(format!("{verb} is not for a relation of the kind of \"{name}\"")),
        false => Error::not_found(format_args!("{verb} is refused: \"{name}\" is no temporary table or view of this session, and geofed only reads any other"))
            .with(SqlState::UNDEFINED_TABLE),
    }
}
