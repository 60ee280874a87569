//! The temporary tables of a Flight SQL client. They belong to its connection and its user, because
//! drivers keep no cookie unless they are told to.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_flight::FlightData;
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use futures::{Stream, TryStreamExt};
use geofed_catalog::Caller;
use geofed_engine::{Query, STAGED};
use geofed_shared::serving::Peer;
use geofed_shared::{Error, Result, SqlState};
use geofed_sql::{Change, Parameter, Session};
use tokio::sync::Mutex;
use tonic::{Request, Status};

use crate::{Coordinator, upload};

/// The header that does for Flight SQL what `keep_srids` does in a request of geofed's own service.
const KEEP_SRIDS: &str = "geofed-keep-srids";

#[derive(Clone, Default)]
struct Sessions(HashMap<Option<String>, Arc<Mutex<Session>>>);

/// Whom a call comes from.
#[derive(Clone)]
pub(super) struct Client {
    pub(super) coordinator: Coordinator,
    pub(super) caller: Caller,
    /// It is locked while it is changed.
    session: Arc<Mutex<Session>>,
    keeps_srids: bool,
}

impl Client {
    pub(super) fn of<T>(coordinator: &Coordinator, request: &Request<T>) -> Self {
        let caller = coordinator.caller(request);
        let session = request.extensions().get::<Peer>().map(|peer| {
            let mut state = peer.state.lock();
            let Sessions(all) = state.get_or_insert_default();
            Arc::clone(all.entry(caller.analyst.clone()).or_default())
        });
        Self {
            coordinator: coordinator.clone(),
            session: session.unwrap_or_default(),
            keeps_srids: request
                .metadata()
                .get(KEEP_SRIDS)
                .is_some_and(|value| value == "true"),
            caller,
        }
    }

    pub(super) async fn session(&self) -> Session {
        let mut session = self.session.lock().await.clone();
        session.keeps_srids = self.keeps_srids;
        session
    }

    pub(super) fn query(&self, sql: &str, parameters: Vec<Parameter>, session: &Session) -> Query {
        Query {
            sql: sql.to_owned(),
            parameters,
            caller: self.caller.clone(),
            session: session.clone(),
        }
    }

    /// Makes the change once for each row of parameters, all or none, and counts the rows that it adds.
    pub(super) async fn change(&self, change: &Change, rows: Vec<Vec<Parameter>>) -> Result<u64> {
        let mut kept = self.session.lock().await;
        let (mut session, mut count) = (kept.clone(), 0);
        for parameters in rows {
            let changed = self
                .coordinator
                .engine
                .change(change, self.query("", parameters, &session))
                .await?;
            (session.temporary, count) = (changed.temporary, count + changed.rows);
        }
        session.temporary.commit();
        *kept = session;
        Ok(count)
    }

    pub(super) async fn ingest(
        &self,
        command: CommandStatementIngest,
        data: impl Stream<Item = Result<FlightData, Status>> + Send + 'static,
    ) -> Result<u64> {
        if !command.temporary
            || command
                .catalog
                .iter()
                .chain(&command.schema)
                .any(|name| !name.is_empty())
        {
            return Err(Error::unsupported(
                "geofed writes to no site: ingest into a temporary table, with temporary=True",
            ));
        }
        let (engine, name) = (&self.coordinator.engine, &command.table);
        let (mut kept, options) = (
            self.session.lock().await,
            command.table_definition_options.unwrap_or_default(),
        );
        let mut temporary = kept.temporary.clone();
        let target = match (
            temporary.has(name),
            options.if_exists(),
            options.if_not_exist(),
        ) {
            (true, TableExistsOption::Append, _) => STAGED,
            (true, TableExistsOption::Replace, _) if temporary.tables.remove(name).is_some() => {
                name
            }
            (true, ..) => {
                return Err(SqlState::DUPLICATE_TABLE
                    .error(format!("the temporary table {name} already exists")));
            }
            (false, _, TableNotExistOption::Fail) => {
                return Err(Error::not_found(format_args!(
                    "there is no temporary table {name}"
                )));
            }
            (false, ..) => name,
        };
        let (mut batches, mut columns, mut count) =
            (std::pin::pin!(upload::batches(data)), Vec::new(), 0);
        while let Some(batch) = batches.try_next().await? {
            engine.load(&mut temporary, target, &batch)?;
            columns = batch
                .schema_ref()
                .fields()
                .iter()
                .map(|field| field.name().clone())
                .collect();
            count += batch.num_rows() as u64;
        }
        if target == STAGED {
            temporary = engine
                .insert_staged(name, &columns, temporary, self.query("", Vec::new(), &kept))
                .await?
                .temporary;
        }
        kept.temporary = temporary;
        Ok(count)
    }
}
