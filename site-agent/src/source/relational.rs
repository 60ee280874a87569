//! The [`Source`] over any [`Database`].

use std::sync::Arc;

use async_trait::async_trait;
use geofed_shared::protocol::{Expr, TableName};
use geofed_shared::{Error, ErrorKind, Result};
use tokio::runtime::Handle;

use super::database::{Connection, Database};
use super::pool::Pool;
use super::snapshot::Transaction;
use super::sql::{self, Select};
use super::{Catalog, Definition, Snapshot, Source, TableActivity, TablesConfig, stored};

pub(super) struct Relational {
    pool: Arc<Pool>,
    config: Arc<TablesConfig>,
    /// Its name, if it is one file of a folder.
    file: Option<TableName>,
    runtime: Handle,
}

impl Relational {
    pub(super) fn new(
        database: Box<dyn Database>,
        config: TablesConfig,
        file: Option<TableName>,
    ) -> Self {
        Self {
            pool: Arc::new(Pool::new(database)),
            config: Arc::new(config),
            file,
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
        let file = self.file.clone();
        self.with_connection(move |connection| {
            Ok(stored::catalog(
                connection.relations()?,
                &config,
                dialect,
                file.as_ref(),
            ))
        })
        .await
    }

    async fn activity(&self, table: &Arc<Definition>) -> Result<TableActivity> {
        let table = Arc::clone(table.stored()?);
        self.with_connection(move |connection| connection.activity(&table.relation))
            .await
    }

    fn applies_exactly(&self, table: &Definition, conjunct: &Expr) -> bool {
        // Rows without a row id may come from where the snapshot holds them, past any condition.
        table.finds_by_oid
            && table.stored().is_ok_and(|table| {
                let mut select = Select::new(self.pool.dialect(), &table.relation);
                sql::push_down(conjunct, table, &mut select)
            })
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(Transaction::new(
            Arc::clone(&self.pool),
            self.runtime.clone(),
        ))
    }
}
