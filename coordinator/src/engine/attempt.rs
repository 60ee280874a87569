//! One try at a query, with its own streams to the sites and its own memory.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result as DataFusionResult, ScalarValue};
use datafusion::execution::FunctionRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery, lit};
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::future::try_join_all;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::memory::Budget;
use super::{Bound, Engine, Progress, Query, output};
use crate::exec::{Execution, RegionPlanner, Sites, Tally};
use crate::plan::explain::{Explainer, count};
use crate::plan::expressions::any;
use crate::plan::lift::{hoist_spatial_calls, lift, spell_out_not_in};
use crate::plan::region::Region;
use crate::plan::table::RemoteTable;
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
        lift(spell_out_not_in(optimized)?, &self.execution.settings)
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
            let ready = ready_subqueries(&plan)?;
            if ready.is_empty() {
                return Ok((plan, ran));
            }
            let plans: Vec<_> = ready
                .iter()
                .map(|query| self.plan((*query.subquery).clone()))
                .try_collect()?;
            let values =
                try_join_all(plans.iter().map(|plan| self.only_value(plan)).collect_vec()).await?;
            let bound = plan.transform_up_with_subqueries(|node| {
                let names = NamePreserver::new(&node);
                node.map_expressions(|expr| {
                    let name = names.save(&expr);
                    let bound = expr.transform_up(|expr| {
                        let position = ready.iter().position(
                            |query| matches!(&expr, Expr::ScalarSubquery(found) if found == query),
                        );
                        Ok(position.map_or(Transformed::no(expr), |at| {
                            Transformed::yes(lit(values[at].clone()))
                        }))
                    });
                    Ok(bound?.update_data(|expr| name.restore(expr)))
                })
            });
            plan = bound?.data;
            ran.extend(plans);
        }
    }

    async fn only_value(&self, plan: &LogicalPlan) -> DataFusionResult<ScalarValue> {
        let (mut batches, mut value) = (self.execute(plan).await?, None);
        while let Some(batch) = batches.try_next().await? {
            if batch.num_rows() + usize::from(value.is_some()) > 1 {
                return Err(external(Error::invalid(
                    "more than one row returned by a subquery used as an expression",
                )));
            } else if batch.num_rows() == 1 {
                value = Some(ScalarValue::try_from_array(batch.column(0), 0)?);
            }
        }
        value.map_or_else(
            || ScalarValue::try_new_null(plan.schema().field(0).data_type()),
            Ok,
        )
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

/// The scalar subqueries that need no outer row, no step of a recursion, and no other such subquery.
fn ready_subqueries(plan: &LogicalPlan) -> DataFusionResult<Vec<Subquery>> {
    let stands_alone = |expr: &Expr| matches!(expr, Expr::ScalarSubquery(query) if query.outer_ref_columns.is_empty());
    let is_ready = |query: &Subquery| {
        let (mut waits, mut recursions) = (false, Vec::new());
        query.subquery.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::RecursiveQuery(recursive) => recursions.push(recursive.name.clone()),
                LogicalPlan::TableScan(scan)
                    if RemoteTable::scanned_by(node).is_none() && is_work_table(scan) =>
                {
                    waits |= !recursions
                        .iter()
                        .any(|name| name == scan.table_name.table());
                }
                _ => {}
            }
            waits |= node
                .expressions()
                .iter()
                .any(|expr| any(expr, stands_alone));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok::<_, datafusion::common::DataFusionError>(!waits)
    };
    let mut ready = Vec::new();
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                if let Expr::ScalarSubquery(query) = expr
                    && stands_alone(expr)
                    && !ready.contains(query)
                    && is_ready(query)?
                {
                    ready.push(query.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(ready)
}

fn is_work_table(scan: &datafusion::logical_expr::TableScan) -> bool {
    let provider = datafusion::datasource::source_as_provider(&scan.source);
    provider
        .is_ok_and(|provider| provider.is::<datafusion::datasource::cte_worktable::CteWorkTable>())
}
