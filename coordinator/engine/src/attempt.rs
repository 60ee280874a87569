//! One try at a query, with its own streams to the sites and its own memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use chrono::{DateTime, Utc};
use datafusion::common::Result as DataFusionResult;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::FunctionRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::future::try_join_all;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use url::Url;

use geofed_catalog::Caller;
use geofed_cluster::Distributor;
use geofed_executor::{
    QueryContext, RegionPlanner, Sites, count_window_results, make_joins_stoppable, size_batches,
};
use geofed_logical::error::{external, recover};
use geofed_logical::floats::order_floats;
use geofed_logical::lazy::guard_plan;
use geofed_planner::explain::Explainer;
use geofed_planner::settings::Settings;
use geofed_planner::{Region, advice};
use geofed_shared::serving::count;
use geofed_sql::{Mode, Parameters};

use crate::layers::{Layers, Request};
use crate::output::Encoding;
use crate::{Header, Moved, Progress, Query, subqueries};

/// A query that has received less has pulled no large table, whatever the estimates said.
const LEAST_NOTED_BYTES: u64 = 1 << 20;

/// Dropping it ends the streams to the sites.
struct Attempt {
    layers: Arc<Layers>,
    caller: Caller,
    workers: Vec<Url>,
    query: Arc<QueryContext>,
    task: Arc<TaskContext>,
    /// One for all its plans, so that they agree on `now()`.
    now: DateTime<Utc>,
    aliases: Arc<AliasGenerator>,
    began: Instant,
    progress: Progress,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.query.sites.close();
    }
}

impl OptimizerConfig for Attempt {
    fn query_execution_start_time(&self) -> Option<DateTime<Utc>> {
        Some(self.now)
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        &self.aliases
    }

    fn options(&self) -> Arc<ConfigOptions> {
        Arc::clone(self.layers.frontend.state().config_options())
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(self.layers.frontend.state())
    }
}

impl Layers {
    pub(super) async fn attempt(
        self: &Arc<Self>,
        query: &Arc<Query>,
        progress: &Progress,
        refresh: bool,
    ) -> Result<(Arc<Header>, BoxStream<'static, Result<RecordBatch>>)> {
        let began = Instant::now();
        if refresh {
            self.cluster.refresh().await;
        }
        let parameters = Parameters::Values(&query.parameters);
        let request = self
            .bind(
                &query.sql,
                parameters,
                &query.caller,
                &query.session,
                refresh,
            )
            .await?;
        let header = Arc::clone(&request.header);
        let mut attempt = self.begin(query, &request, progress, began)?;
        let (layers, query, progress) = (Arc::clone(self), Arc::clone(query), progress.clone());
        let batches = async move {
            loop {
                let sites = Arc::clone(&attempt.query.sites);
                let first_rows = attempt.first_rows(request.clone(), Encoding::of(&query.session));
                let wanted = tokio::select! {
                    biased;
                    batches = first_rows => return batches,
                    wanted = sites.stalled() => wanted,
                };
                tracing::info!("waits for its sites in turn, since one of them is busy");
                attempt = layers.begin(&query, &request, &progress, began)?;
                attempt.query.sites.open_in_order(&wanted).await?;
            }
        };
        Ok((header, stream::once(batches).try_flatten().boxed()))
    }

    fn begin(
        self: &Arc<Self>,
        query: &Query,
        Request { mode, header, .. }: &Request,
        progress: &Progress,
        began: Instant,
    ) -> Result<Attempt> {
        let (pool, workers) = (self.query_memory(), self.cluster.ready());
        let mut settings = Settings::new(
            &header.database.settings.of_optimizer(),
            rayon::current_num_threads().min(pool.most_slices()),
        )?;
        settings.workers = workers.len();
        let sites = Sites::new(
            Arc::clone(&self.catalog),
            query.caller.clone(),
            *mode == Mode::Analyze,
            &pool,
        );
        let context = Arc::new(QueryContext::new(
            settings,
            Arc::clone(&sites),
            pool.clone(),
        ));
        *progress.0.lock() = Moved {
            sites: Some(sites),
            steps: Arc::clone(&context.steps),
            shares: Arc::clone(&context.shares),
            ..Moved::default()
        };
        let state = self.frontend.state();
        let runtime = RuntimeEnvBuilder::from_runtime_env(state.runtime_env())
            .with_memory_pool(pool)
            .build_arc()
            .map_err(|error| recover(&error))?;
        Ok(Attempt {
            layers: Arc::clone(self),
            caller: query.caller.clone(),
            workers,
            query: context,
            task: Arc::new(TaskContext::new(
                None,
                String::new(),
                state.config().clone(),
                Default::default(),
                Default::default(),
                Default::default(),
                Default::default(),
                runtime,
            )),
            now: Utc::now(),
            aliases: Arc::default(),
            began,
            progress: progress.clone(),
        })
    }
}

impl Attempt {
    /// Gives all the rows, once the first are there and no wait for a site could call for a new start.
    async fn first_rows(
        self,
        request: Request,
        encoding: Encoding,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let sites = Arc::clone(&self.query.sites);
        let batches = self.answer(request, encoding).await;
        let mut batches = batches.map_err(|error| recover(&error))?.fuse();
        let first = batches.try_next().await?;
        while sites.awaited_out_of_order().is_some() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(stream::iter(first.map(Ok)).chain(batches).boxed())
    }

    async fn answer(
        self,
        Request {
            mode, plan, header, ..
        }: Request,
        encoding: Encoding,
    ) -> DataFusionResult<BoxStream<'static, Result<RecordBatch>>> {
        let (plan, earlier) = self.bind_subqueries(plan).await?;
        let plan = self.plan(plan)?;
        if mode == Mode::Run {
            let batches = self.execute(&plan, true).await?;
            let rows = stream::try_unfold(
                (batches, self, header, plan),
                move |(mut batches, attempt, header, plan)| async move {
                    let batch = batches.try_next().await.map_err(|error| recover(&error))?;
                    if batch.is_none() {
                        attempt.advise(&plan);
                    }
                    let convert = |batch| encoding.convert(batch, &header.columns, &header.schema);
                    let batch = batch.map(convert).transpose()?;
                    Ok::<_, Error>(batch.map(|batch| (batch, (batches, attempt, header, plan))))
                },
            );
            return Ok(rows
                .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
                .boxed());
        }
        let mut rows = None;
        if mode == Mode::Analyze {
            rows = Some(
                self.execute(&plan, true)
                    .await?
                    .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
                    .await?,
            );
        }
        let lines = self.explain(&plan, &earlier, rows).map_err(external)?;
        let column: ArrayRef = Arc::new(StringArray::from(lines));
        Ok(stream::iter([Ok(RecordBatch::try_new(
            Arc::clone(&header.schema),
            vec![column],
        )?)])
        .boxed())
    }

    fn advise(&self, plan: &LogicalPlan) {
        let sites = self.progress.sites().into_iter();
        if sites.map(|(_, own)| own.bytes_received).sum::<u64>() >= LEAST_NOTED_BYTES {
            self.progress.0.lock().notes = advice::notes(plan, &self.query.settings);
        }
    }

    fn plan(&self, plan: LogicalPlan) -> DataFusionResult<LogicalPlan> {
        self.layers.planner.plan(plan, self, &self.query.settings)
    }

    /// The streams to the sites close as soon as the regions of the query's last plan have ended.
    async fn execute(
        &self,
        plan: &LogicalPlan,
        is_last: bool,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        self.progress.0.lock().plans.push(plan.clone());
        let state = self.layers.frontend.state();
        let distributor = Distributor {
            cluster: &self.layers.cluster,
            workers: &self.workers,
            caller: &self.caller,
            query: &self.query,
            state,
        };
        let own = distributor
            .distribute(guard_plan(order_floats(plan.clone())?)?)
            .await?;
        let regions = RegionPlanner::new(Arc::clone(&self.query));
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![regions.clone()]);
        let counted = count_window_results(own.data, self.task.memory_pool())?;
        let physical = planner.create_physical_plan(&counted, state).await?;
        // A recursion runs its regions any number of times, and workers do not say when a slice has ended.
        let recurses = plan.exists(|node| Ok(matches!(node, LogicalPlan::RecursiveQuery(_))))?;
        if is_last && !recurses && !own.transformed {
            self.query.sites.close_after(regions.slices());
        }
        let physical = make_joins_stoppable(size_batches(physical)?)?;
        execute_stream(physical, Arc::clone(&self.task))
    }

    /// Runs the scalar subqueries that stand alone, innermost first, and puts their values in their
    /// place. A shape thereby becomes a window for any site. Also returns the plans that ran.
    async fn bind_subqueries(
        &self,
        mut plan: LogicalPlan,
    ) -> DataFusionResult<(LogicalPlan, Vec<LogicalPlan>)> {
        let mut ran = Vec::new();
        loop {
            let ready = subqueries::ready(&plan)?;
            if ready.is_empty() {
                return Ok((plan, ran));
            }
            let plans: Vec<_> = ready
                .iter()
                .map(|query| self.plan((*query.subquery).clone()))
                .try_collect()?;
            let values = plans
                .iter()
                .map(async |plan| subqueries::value(self.execute(plan, false).await?).await);
            let values = try_join_all(values.collect_vec()).await?;
            plan = subqueries::bind(plan, &ready, &values)?;
            ran.extend(plans);
        }
    }

    /// `rows` is the size of the answer, if the plan has run.
    fn explain(
        &self,
        plan: &LogicalPlan,
        earlier: &[LogicalPlan],
        rows: Option<usize>,
    ) -> Result<Vec<String>> {
        let steps_run = |region: &Region| {
            self.query
                .steps
                .of_region(region)
                .iter()
                .map(ToString::to_string)
                .collect()
        };
        let mut out = Explainer {
            settings: &self.query.settings,
            steps_run: Some(&steps_run),
            lines: Vec::new(),
        };
        for subquery in earlier {
            out.line(0, "Subquery, run first");
            out.plan(subquery, 1)?;
        }
        out.steps_run = out.steps_run.filter(|_| rows.is_some());
        out.plan(plan, 0)?;
        earlier
            .iter()
            .chain([plan])
            .for_each(|plan| out.notes(plan));
        out.techniques();
        for (site, metrics) in self
            .query
            .sites
            .metrics()
            .into_iter()
            .filter(|_| rows.is_some())
        {
            out.line(0, format_args!("Site {site}: {metrics}"));
            for statement in metrics.statements.iter().unique() {
                out.line(1, statement.split_whitespace().format(" "));
            }
        }
        for (worker, share) in self.query.shares.all() {
            out.line(0, format_args!("Worker {worker}: {share}"));
        }
        let milliseconds = self.began.elapsed().as_secs_f64() * 1e3;
        match rows {
            Some(rows) => out.line(
                0,
                format_args!(
                    "Coordinator: {}, {}, {milliseconds:.1} ms",
                    count(rows, "row"),
                    count(self.query.exact_tests(), "exact test")
                ),
            ),
            None => out.line(0, format_args!("Planned in {milliseconds:.1} ms")),
        }
        Ok(out.lines)
    }
}
