//! One try at a query, with its own streams to the sites and its own memory.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use datafusion::common::Result as DataFusionResult;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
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

use super::memory::Budget;
use super::{Bound, Engine, Progress, Query, output, subqueries};
use crate::exec::{Execution, RegionPlanner, Sites, Tally};
use crate::plan::explain::{Explainer, count};

use crate::plan::lift::{hoist_spatial_calls, lift};
use crate::plan::region::Region;

use crate::sql::diagnose::{external, recover};
use crate::sql::script::Mode;
use crate::sql::srid;

/// Dropping it ends the streams to the sites.
struct Attempt {
    engine: Engine,
    execution: Arc<Execution>,
    context: Arc<TaskContext>,
    /// One for all its plans, so that they agree on `now()`.
    now: DateTime<Utc>,
    aliases: Arc<AliasGenerator>,
    began: Instant,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.execution.sites.close();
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
        Arc::clone(self.engine.0.state.config_options())
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(&self.engine.0.state)
    }
}

impl Engine {
    pub(super) async fn attempt(
        &self,
        query: &Query,
        progress: &Progress,
        refresh: bool,
    ) -> Result<(SchemaRef, BoxStream<'static, Result<RecordBatch>>)> {
        let began = Instant::now();
        let Bound {
            mode,
            settings,
            plan,
            schema,
        } = self
            .bind(&query.sql, Some(&query.parameters), &query.caller, refresh)
            .await?;
        let sites = Sites::new(query.caller.clone(), mode == Mode::Analyze);
        *progress.0.lock() = Some(Arc::clone(&sites));
        let (state, pool) = (
            &self.0.state,
            Budget::new(
                "limits.query_memory",
                self.0.limits.query_memory,
                Some(Arc::clone(&self.0.memory)),
            ),
        );
        let runtime = RuntimeEnvBuilder::from_runtime_env(state.runtime_env())
            .with_memory_pool(pool.clone())
            .build_arc()
            .map_err(|error| recover(&error))?;
        let attempt = Attempt {
            engine: self.clone(),
            execution: Arc::new(Execution::new(settings, sites, pool)),
            context: Arc::new(TaskContext::new(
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
        };
        let output = Arc::clone(&schema);
        let batches =
            stream::once(attempt.answer(plan, mode, output)).map_err(|error| recover(&error));
        Ok((schema, batches.try_flatten().boxed()))
    }
}

impl Attempt {
    async fn answer(
        self,
        plan: LogicalPlan,
        mode: Mode,
        schema: SchemaRef,
    ) -> DataFusionResult<BoxStream<'static, Result<RecordBatch>>> {
        let (plan, earlier) = self.bind_subqueries(plan).await?;
        let plan = self.plan(plan)?;
        if !plan.exists(|node| Ok(matches!(node, LogicalPlan::RecursiveQuery(_))))? {
            let mut regions = 0;
            plan.apply_with_subqueries(|node| {
                regions += usize::from(Region::of(node).is_some());
                Ok(TreeNodeRecursion::Continue)
            })?;
            self.execution.sites.close_after(regions);
        }
        if mode == Mode::Run {
            let batches = self.execute(&plan).await?;
            let rows = stream::try_unfold(
                (batches, self, schema),
                async |(mut batches, attempt, schema)| {
                    let batch = batches.try_next().await.map_err(|error| recover(&error))?;
                    let batch = batch
                        .map(|batch| output::convert(&batch, &schema))
                        .transpose()?;
                    Ok::<_, Error>(batch.map(|batch| (batch, (batches, attempt, schema))))
                },
            );
            return Ok(rows
                .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
                .boxed());
        }
        let mut rows = None;
        if mode == Mode::Analyze {
            rows = Some(
                self.execute(&plan)
                    .await?
                    .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
                    .await?,
            );
        }
        let lines = self.explain(&plan, &earlier, rows).map_err(external)?;
        let column: ArrayRef = Arc::new(StringArray::from(lines));
        Ok(stream::iter([Ok(RecordBatch::try_new(schema, vec![column])?)]).boxed())
    }

    fn plan(&self, plan: LogicalPlan) -> DataFusionResult<LogicalPlan> {
        let optimized =
            self.engine
                .0
                .optimizer
                .optimize(hoist_spatial_calls(plan)?, self, |_, _| {})?;
        // Constants are folded by now, so more SRIDs are known.
        srid::infer(&optimized)?;
        lift(optimized, &self.execution.settings)
    }

    async fn execute(&self, plan: &LogicalPlan) -> DataFusionResult<SendableRecordBatchStream> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(
            RegionPlanner(Arc::clone(&self.execution)),
        )]);
        execute_stream(
            planner
                .create_physical_plan(plan, &self.engine.0.state)
                .await?,
            Arc::clone(&self.context),
        )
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
                .map(async |plan| subqueries::only_value(self.execute(plan).await?).await);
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
        let (settings, sites) = (&self.execution.settings, &self.execution.sites);
        let mut out = Explainer {
            settings,
            has_run: true,
            lines: Vec::new(),
        };
        for subquery in earlier {
            out.line(0, "Subquery, run first");
            out.plan(subquery, 1)?;
        }
        out.has_run = rows.is_some();
        out.plan(plan, 0)?;
        let fired = settings.fired();
        if !fired.is_empty() {
            out.line(0, format_args!("Techniques: {}", fired.iter().format(", ")));
        }
        for (site, tally) in sites.tallies().into_iter().filter(|_| rows.is_some()) {
            let Tally {
                traffic,
                candidates,
                shapes_fetched,
                shapes_sent,
                exact_tests,
                statements,
            } = tally;
            let counts = [
                count(traffic.rows, "row"),
                count(candidates, "candidate"),
                count(shapes_fetched, "shape") + " fetched",
                count(shapes_sent, "shape") + " sent",
                count(exact_tests, "exact test"),
                count(traffic.bytes_sent + traffic.bytes_received, "byte"),
                count(traffic.round_trips, "round trip"),
            ];
            out.line(0, format_args!("Site {site}: {}", counts.join(", ")));
            statements
                .iter()
                .unique()
                .for_each(|statement| out.line(1, statement.split_whitespace().format(" ")));
        }
        let milliseconds = self.began.elapsed().as_secs_f64() * 1e3;
        match rows {
            Some(rows) => out.line(
                0,
                format_args!(
                    "Coordinator: {}, {}, {milliseconds:.1} ms",
                    count(rows, "row"),
                    count(sites.exact_tests_here(), "exact test")
                ),
            ),
            None => out.line(0, format_args!("Planned in {milliseconds:.1} ms")),
        }
        Ok(out.lines)
    }
}
