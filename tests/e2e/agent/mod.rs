//! The agent alone, asked by hand over the site protocol.

mod blurred;
mod filter;
mod link;
mod policy;
mod refine;
mod requests;
mod site;
mod statistics;
mod stream;
mod travel;

use arrow::array::{Array, RecordBatch};
use arrow::util::display::array_value_to_string;
use futures::TryStreamExt;
use geofed_shared::Result;
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::protocol::client::Session;
use geofed_shared::protocol::{
    Comparison, DescribeOptions, Description, Expr, Filter, Opening, Output, Request, Selection,
    Summary, Table, TableName, Value,
};
use geofed_shared::relation::{Predicate, ogc};
use tempfile::NamedTempFile;
use tonic::transport::Endpoint;

use crate::processes::Process;
use crate::servers::Rows;

/// One stream to an agent, and what the agent described on it.
struct Stream {
    session: Session,
    description: Description,
}

impl Stream {
    async fn open(agent: &Process) -> Self {
        Self::with(
            agent,
            Opening {
                report_statements: true,
                ..Opening::default()
            },
        )
        .await
        .unwrap()
    }

    async fn with(agent: &Process, opening: Opening) -> Result<Self> {
        let session = Session::open(
            Endpoint::from_shared(agent.url.clone())
                .unwrap()
                .connect_lazy(),
            opening,
        );
        Ok(Self {
            description: session.describe(DescribeOptions::default()).await?,
            session,
        })
    }

    fn table(&self, name: &str) -> Option<&Table> {
        self.description
            .tables
            .iter()
            .find(|table| table.name.name == name)
    }

    fn select(&self, table: &str, condition: Option<Expr>) -> Selection {
        let version = self.table(table).map_or(0, |table| table.version);
        Selection {
            table: TableName::bare(table),
            version,
            condition,
            oids: None,
        }
    }

    fn filter(&self, table: &str, condition: Option<Expr>, output: Output) -> Request {
        Request::Filter(Filter {
            selection: self.select(table, condition),
            probes: None,
            output,
        })
    }

    async fn batches(&self, request: Request) -> Result<(Vec<RecordBatch>, Summary)> {
        let mut replies = self.session.request(request);
        let batches = (&mut replies).try_collect().await?;
        Ok((batches, replies.summary().unwrap().clone()))
    }

    /// The rows as text, sorted.
    async fn rows(&self, request: Request) -> Result<Rows> {
        Ok(text(&self.batches(request).await?.0))
    }
}

fn text(batches: &[RecordBatch]) -> Rows {
    let row = |batch: &RecordBatch, row| {
        let value = |column: &dyn Array| {
            column
                .is_valid(row)
                .then(|| array_value_to_string(column, row).unwrap())
        };
        batch.columns().iter().map(|column| value(column)).collect()
    };
    sorted(
        batches
            .iter()
            .flat_map(|batch| (0..batch.num_rows()).map(move |at| row(batch, at)))
            .collect(),
    )
}

fn sorted(mut rows: Rows) -> Rows {
    rows.sort();
    rows
}

/// An agent, and its policy file, which holds these rules.
pub(crate) fn agent_with_policy(source: &str, rules: &str) -> (Process, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("version = 1\n{rules}")).unwrap();
    (
        Process::agent(source, &["--policy", file.path().to_str().unwrap()]),
        file,
    )
}

fn columns(columns: impl IntoIterator<Item = Expr>) -> Output {
    Output {
        columns: columns.into_iter().collect(),
        ..Output::default()
    }
}

fn column(name: &str) -> Expr {
    Expr::column(0, name)
}

fn int(value: i64) -> Expr {
    Expr::Literal(Value::Int(value))
}

fn float(value: f64) -> Expr {
    Expr::Literal(Value::Float(value))
}

fn shape(wkt: &str) -> Expr {
    Expr::Literal(Value::Geometry(ewkb::from_wkt(wkt, Srid::WGS84).unwrap()))
}

fn call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    Expr::Function(name.into(), arguments.into_iter().collect())
}

fn compare(left: Expr, comparison: Comparison, right: Expr) -> Expr {
    Expr::Compare(comparison, left.into(), right.into())
}

fn named(relation: &str) -> Predicate {
    Predicate::Matrices(ogc(relation).unwrap())
}

fn relate(relation: &str, a: Expr, b: Expr) -> Expr {
    Expr::Relate(named(relation), a.into(), b.into())
}
