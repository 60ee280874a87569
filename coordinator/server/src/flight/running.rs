//! Describes and runs a client's statements, whether they are queries or changes.

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow_flight::sql::{
    ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Any, Command,
    ProstMessageExt,
};
use futures::{StreamExt, TryStreamExt, stream};
use geofed_engine::{Engine, Purpose};
use geofed_shared::{Error, Result};
use geofed_sql::Change;
use prost::Message;
use tokio_util::sync::CancellationToken;

use super::session::Client;
use super::statement::Statement;
use super::{Batches, browse, ipc, malformed};

impl Client {
    fn change_in(&self, sql: &str) -> Result<Option<Change>> {
        let engine = &self.coordinator.engine;
        engine.limits().sql().check_length(sql)?;
        geofed_shared::serving::compute_for(sql.len() / 16, || {
            engine.within_memory(|| Change::of(sql))
        })
    }

    /// The columns of a statement's rows, and its parameters.
    async fn describe(&self, sql: &str, purpose: Purpose) -> Result<(SchemaRef, Schema)> {
        let (engine, session) = (&self.coordinator.engine, self.session().await);
        let Some(change) = self.change_in(sql)? else {
            let header = engine
                .describe(sql, &[], &self.caller, &session, purpose)
                .await?;
            return Ok((header.schema.clone(), header.parameter_schema()));
        };
        let (session, mut parameters) = (Engine::session_for(&change, &session)?, Schema::empty());
        if let Some(query) = change.query() {
            parameters = engine
                .describe(&query.sql, &[], &self.caller, &session, purpose)
                .await?
                .parameter_schema();
        }
        Ok((Schema::empty().into(), parameters))
    }

    pub(super) async fn result_schema(&self, command: Command) -> Result<SchemaRef> {
        let sql = match command {
            Command::CommandStatementQuery(statement) => statement.query,
            Command::CommandPreparedStatementQuery(prepared) => {
                Statement::from_handle(&prepared.prepared_statement_handle)?.sql
            }
            other => return Ok(browse::answer(other, &Default::default())?.schema()),
        };
        Ok(self.describe(&sql, Purpose::Running).await?.0)
    }

    pub(super) async fn prepare(&self, body: &[u8]) -> Result<Vec<u8>> {
        let request = Any::decode(body)
            .ok()
            .and_then(|any| any.unpack().ok().flatten());
        let ActionCreatePreparedStatementRequest { query, .. } =
            request.ok_or_else(|| malformed("action"))?;
        let (columns, parameters) = self.describe(&query, Purpose::Browsing).await?;
        let result = ActionCreatePreparedStatementResult {
            prepared_statement_handle: Statement::new(query).handle(),
            dataset_schema: ipc(&columns)?,
            parameter_schema: ipc(&parameters)?,
        };
        Ok(result.as_any().encode_to_vec())
    }

    /// The answers for each row of parameters, one after the other, in the types of the first.
    pub(super) async fn run(
        self,
        statement: Statement,
        cancelled: CancellationToken,
    ) -> Result<(SchemaRef, Batches)> {
        let rows = statement.values().await?;
        if let Some(change) = self.change_in(&statement.sql)? {
            self.change(&change, rows).await?;
            return Ok((Schema::empty().into(), stream::empty().boxed()));
        }
        let (session, mut rows) = (self.session().await, rows.into_iter());
        let start = move |parameters| {
            let query = self.query(&statement.sql, parameters, &session);
            let (engine, cancelled) = (self.coordinator.engine.clone(), cancelled.clone());
            async move { engine.start(query, cancelled).await }
        };
        let first = start(rows.next().unwrap_or_default()).await?;
        let schema = first.header.schema.clone();
        let others = stream::iter(rows)
            .then(start)
            .map_ok(|answer| answer.batches)
            .try_flatten();
        let promised = schema.clone();
        let others = others.map(move |batch| conform(&batch?, &promised));
        Ok((schema, first.batches.chain(others).boxed()))
    }

    /// Runs it for what it changes, and counts the rows that it adds.
    pub(super) async fn update(self, statement: Statement) -> Result<u64> {
        match self.change_in(&statement.sql)? {
            Some(change) => self.change(&change, statement.values().await?).await,
            None => {
                let (_, batches) = self.run(statement, CancellationToken::new()).await?;
                batches.try_fold(0, async |none, _| Ok(none)).await
            }
        }
    }
}

/// A parameter's value can decide a column's type or its CRS.
fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let fields = batch.schema_ref().fields().iter().zip(schema.fields());
    let columns = fields.zip(batch.columns()).map(|((own, promised), array)| {
        let is_alike =
            own.metadata() == promised.metadata() && own.data_type() == promised.data_type();
        match is_alike || array.logical_null_count() == array.len() {
            true => geofed_shared::types::convert(array, promised.data_type()),
            false => Err(Error::invalid(format_args!(
                "the rows of parameters give column {} different types; cast it in the query",
                own.name()
            ))),
        }
    });
    Ok(RecordBatch::try_new(
        schema.clone(),
        columns.collect::<Result<_>>()?,
    )?)
}
