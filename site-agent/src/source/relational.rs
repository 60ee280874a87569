//! The [`Source`] over any [`Database`].

use std::sync::Arc;

use async_trait::async_trait;
use geofed_shared::protocol::Expr;
use geofed_shared::{Error, ErrorKind, Result};
use tokio::runtime::Handle;

use super::database::{Connection, Database};
use super::pool::Pool;
use super::snapshot::Transaction;
use super::sql::{self, Select};
use super::{Catalog, Definition, Snapshot, Source, TableActivity, TablesConfig, definition};

pub(super) struct Relational {
    pool: Arc<Pool>,
    config: Arc<TablesConfig>,
    runtime: Handle,
}

impl Relational {
    pub(super) fn new(database: Box<dyn Database>, config: TablesConfig) -> Self {
        Self {
            pool: Arc::new(Pool::new(database)),
            config: Arc::new(config),
            runtime: Handle::current(),
        }
    }

    async fn with_connection<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let pool = Arc::clone(&self.pool);
        let task = self.runtime.spawn_blocking(move || {
            let mut lease = pool.lease()?;
            let outcome = work(lease.connection());
            if !matches!(
                outcome,
                Err(Error {
                    kind: ErrorKind::Unavailable,
                    ..
                })
            ) {
                lease.give_back();
            }
            outcome
        });
        task.await.map_err(Error::internal)?
    }
}

#[async_trait]
impl Source for Relational {
    async fn catalog(&self) -> Result<Catalog> {
        let (config, dialect) = (Arc::clone(&self.config), self.pool.dialect());
        self.with_connection(move |connection| {
            Ok(definition::catalog(
                connection.relations()?,
                &config,
                dialect,
            ))
        })
        .await
    }

    async fn activity(&self, table: &Arc<Definition>) -> Result<TableActivity> {
        let table = Arc::clone(table);
        self.with_connection(move |connection| connection.activity(&table.relation))
            .await
    }

    fn applies_exactly(&self, table: &Definition, conjunct: &Expr) -> bool {
        // Rows without a row id may come from where the snapshot holds them, past any condition.
        let mut select = Select::new(self.pool.dialect(), &table.relation);
        table.relation.row_id.is_some() && sql::push_down(conjunct, table, &mut select)
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(Transaction::new(
            Arc::clone(&self.pool),
            self.runtime.clone(),
        ))
    }
}
