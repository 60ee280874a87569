//! The service of `coordinator.proto`.

use std::time::Duration;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Schema;
use arrow::ipc::writer::StreamWriter;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use geofed_shared::protocol::v1::coordinator_service_server::CoordinatorService;
use geofed_shared::protocol::v1::query_response::Part;
use geofed_shared::protocol::v1::{
    ExplainRequest, ExplainResponse, InlineTable, ListTablesRequest, ListTablesResponse,
    QueryProgress, QueryRequest, QueryResponse, ResultHeader, SiteTraffic,
};
use geofed_shared::{Error, Result};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use super::{Coordinator, column, datum, upload};
use geofed_engine::{Answer, Progress, Query};
use geofed_shared::protocol::SiteName;
use geofed_sql as sql;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[tonic::async_trait]
impl CoordinatorService for Coordinator {
    type QueryStream = BoxStream<'static, Result<QueryResponse, Status>>;

    async fn query(
        &self,
        request: Request<QueryRequest>,
    ) -> Result<Response<Self::QueryStream>, Status> {
        let caller = self.caller(&request);
        let query_id = caller.query_id.clone();
        let QueryRequest {
            sql,
            parameters,
            arrow,
            report_progress,
            tables,
            keep_srids,
        } = request.into_inner();
        let mut session = sql::Session {
            keeps_srids: keep_srids,
            ..Default::default()
        };
        for InlineTable { name, arrow } in tables {
            if session.temporary.has(&name) {
                return Err(Error::invalid(format_args!("two tables are named {name}")).into());
            }
            let mut batches = std::pin::pin!(upload::batches_of(arrow.into()));
            while let Some(batch) = batches
                .try_next()
                .await
                .map_err(|error| error.context(format_args!("table {name}")))?
            {
                self.engine.load(&mut session.temporary, &name, &batch)?;
            }
        }
        let query = Query {
            sql,
            parameters: datum::parameters(parameters)?,
            caller,
            session,
        };
        let running = self.engine.start(query, CancellationToken::new());
        let Answer {
            header,
            batches,
            progress,
        } = running.await?;
        let schema = &header.schema;

        let columns = schema
            .fields()
            .iter()
            .map(|field| column::describe(field))
            .collect();
        let mut opening = vec![Ok(Part::Header(ResultHeader { query_id, columns }))];
        if arrow {
            opening.push(arrow_stream(schema, None));
        }
        let rows = batches.and_then(move |batch| async move {
            if arrow {
                return arrow_stream(batch.schema_ref(), Some(&batch));
            }
            let rows = tokio::task::spawn_blocking(move || datum::rows(&batch));
            rows.await.map_err(Error::internal)?.map(Part::Rows)
        });
        let rest = if report_progress {
            with_progress(rows.boxed(), progress).boxed()
        } else {
            rows.boxed()
        };
        let parts = stream::iter(opening).chain(rest);
        Ok(Response::new(
            parts
                .map_ok(|part| QueryResponse { part: Some(part) })
                .err_into()
                .boxed(),
        ))
    }

    async fn explain(
        &self,
        request: Request<ExplainRequest>,
    ) -> Result<Response<ExplainResponse>, Status> {
        let caller = self.caller(&request);
        let ExplainRequest {
            sql,
            parameters,
            analyze,
        } = request.into_inner();
        let (sql, parameters) = (
            sql::explained(&sql, analyze)?,
            datum::parameters(parameters)?,
        );
        let query = Query {
            sql,
            parameters,
            caller,
            session: Default::default(),
        };
        let mut running = self.engine.start(query, CancellationToken::new()).await?;
        let mut plan = String::new();
        while let Some(batch) = running.batches.try_next().await? {
            let lines = batch
                .columns()
                .iter()
                .filter_map(|column| column.as_string_opt::<i32>());
            plan.extend(lines.flatten().flatten().flat_map(|line| [line, "\n"]));
        }
        Ok(Response::new(ExplainResponse { plan }))
    }

    async fn list_tables(
        &self,
        request: Request<ListTablesRequest>,
    ) -> Result<Response<ListTablesResponse>, Status> {
        let caller = self.caller(&request);
        let only = match request.get_ref().site.as_str() {
            "" => None,
            site => Some(SiteName::new(site)?),
        };
        if let Some(site) = &only {
            // Asked for by name, its failure is the call's.
            self.catalog().describe(site, &caller).await?;
        }
        let listing = self
            .list(only.as_ref().map(SiteName::as_str), &caller)
            .await;
        let tables = listing
            .entries
            .into_iter()
            .map(|entry| entry.table)
            .collect();
        Ok(Response::new(ListTablesResponse {
            tables,
            faults: listing.faults,
        }))
    }
}

fn arrow_stream(schema: &Schema, batch: Option<&RecordBatch>) -> Result<Part> {
    let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
    batch.map(|batch| writer.write(batch)).transpose()?;
    Ok(Part::Arrow(writer.into_inner()?))
}

fn with_progress(
    rows: BoxStream<'static, Result<Part>>,
    progress: Progress,
) -> impl Stream<Item = Result<Part>> {
    let mut ticks = interval_at(Instant::now() + PROGRESS_INTERVAL, PROGRESS_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    stream::unfold(Some((rows, ticks, progress)), async |state| {
        let (mut rows, mut ticks, progress) = state?;
        let part = tokio::select! {
            part = rows.next() => part,
            _ = ticks.tick() => Some(Ok(report(&progress))),
        };
        match part {
            Some(part) => Some((part, Some((rows, ticks, progress)))),
            None => Some((Ok(report(&progress)), None)),
        }
    })
}

fn report(progress: &Progress) -> Part {
    let sites = progress
        .sites()
        .into_iter()
        .map(|(site, traffic)| SiteTraffic {
            site: site.to_string(),
            round_trips: traffic.round_trips,
            rows_received: traffic.rows,
            bytes_sent: traffic.bytes_sent,
            bytes_received: traffic.bytes_received,
        });
    Part::Progress(QueryProgress {
        sites: sites.collect(),
        notes: progress.notes(),
    })
}
