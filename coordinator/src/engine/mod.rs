//! Runs a query. It runs none yet: this is the interface that the services are built on.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use futures::stream::BoxStream;
use geofed_shared::protocol::Table;
use geofed_shared::protocol::client::Traffic;
use geofed_shared::{Error, Result};

use crate::catalog::Catalog;
use crate::config::Config;
use crate::site::{Caller, SiteName};

pub(crate) struct Engine;

pub(crate) struct Query {
    pub(crate) sql: String,
    pub(crate) parameters: Vec<ScalarValue>,
    pub(crate) caller: Caller,
}

pub(crate) struct Answer {
    pub(crate) schema: SchemaRef,
    pub(crate) batches: BoxStream<'static, Result<RecordBatch>>,
    pub(crate) progress: Progress,
}

pub(crate) struct Prepared {
    pub(crate) schema: SchemaRef,
    pub(crate) parameters: SchemaRef,
}

#[derive(Clone)]
pub(crate) struct Progress;

impl Progress {
    pub(crate) fn sites(&self) -> Vec<(SiteName, Traffic)> {
        Vec::new()
    }
}

impl Engine {
    pub(crate) fn new(_: Arc<Catalog>, _: &Config) -> Result<Self> {
        Ok(Self)
    }

    pub(crate) async fn query(&self, _: Query) -> Result<Answer> {
        Err(Error::unsupported("this build runs no queries"))
    }

    pub(crate) async fn prepare(&self, _: &str, _: &Caller) -> Result<Prepared> {
        Err(Error::unsupported("this build runs no queries"))
    }

    pub(crate) fn views(&self) -> Vec<String> {
        Vec::new()
    }
}

pub(crate) fn client_schema(table: &Table) -> SchemaRef {
    let fields = table
        .columns
        .iter()
        .map(|column| Field::new(&column.name, column.data_type.clone(), true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

pub(crate) fn function_names() -> Vec<String> {
    Vec::new()
}
