//! DataFusion's simplifier, kept from dropping a call that can fail.
//!
//! It would make `true` of `(1 / x IS NULL) IS NOT NULL`, where PostgreSQL fails if `x` is 0. So each
//! such call is hidden behind a placeholder, and a simplification holds only if it keeps them all.
//! A [`LargeConstant`] is hidden too, since it would be made a literal again.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use geofed_logical::constant::{self, LargeConstant, value_or_failure};
use geofed_logical::expr::{any, is_spatial_call};
use geofed_logical::function::LibraryFunction;
use geofed_logical::lazy::Raise;

#[derive(Debug)]
pub(crate) struct SimplifyExpressions;

impl OptimizerRule for SimplifyExpressions {
    fn name(&self) -> &str {
        "simplify_expressions"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let schema = Arc::new(match &plan {
            LogicalPlan::TableScan(scan) => {
                DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
            }
            _ => merge_schema(&plan.inputs()),
        });
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&schema))
            .with_config_options(config.options())
            .with_query_execution_start_time(config.query_execution_start_time());
        // The two sides of a join's key must keep their order.
        let engine = ExprSimplifier::new(context.build())
            .with_canonicalize(!matches!(plan, LogicalPlan::Join(_)));
        let (simplifier, names) = (
            Simplifier {
                engine,
                schema: &schema,
            },
            NamePreserver::new(&plan),
        );
        let simplify = |expr: Expr| {
            let name = names.save(&expr);
            Ok(Transformed::yes(name.restore(simplifier.simplify(expr)?)))
        };
        plan.map_expressions(|expr| match expr {
            Expr::GroupingSet(_) => expr.map_children(simplify),
            Expr::Column(_) | Expr::Literal(..) => Ok(Transformed::no(expr)),
            _ => simplify(expr),
        })
    }
}

struct Simplifier<'a> {
    engine: ExprSimplifier,
    schema: &'a DFSchema,
}

impl Simplifier<'_> {
    fn simplify(&self, expr: Expr) -> Result<Expr> {
        let mut hidden = HashMap::new();
        let covered = expr.transform_down(|part| {
            let part = LargeConstant::wrap(part);
            if !(can_fail(&part) || is_of_large_constant(&part)) || part.is_volatile() {
                return Ok(Transformed::no(part));
            }
            let mut call = self.with_simple_arguments(part)?;
            if call.as_literal().is_none() {
                let (id, field) = (
                    format!("call#{}", hidden.len()),
                    Field::new("", call.get_type(self.schema)?, true),
                );
                let placeholder =
                    Expr::Placeholder(Placeholder::new_with_field(id, Some(field.into())));
                call = hidden.entry(call).or_insert(placeholder).clone();
            }
            Ok(Transformed::new(call, true, TreeNodeRecursion::Jump))
        })?;
        if hidden.is_empty() {
            return self.engine.simplify(covered.data);
        }
        let calls: HashMap<Expr, Expr> = hidden
            .into_iter()
            .map(|(call, placeholder)| (placeholder, call))
            .collect();
        let restored = self
            .keeping_placeholders(covered.data)?
            .transform_up(|part| {
                let call = matches!(part, Expr::Placeholder(_))
                    .then(|| calls.get(&part))
                    .flatten();
                Ok(call
                    .cloned()
                    .map_or(Transformed::no(part), Transformed::yes))
            });
        Ok(restored?.data)
    }

    /// If its arguments prove to be constant, the call is computed.
    fn with_simple_arguments(&self, call: Expr) -> Result<Expr> {
        let call = call
            .map_children(|argument| match argument {
                Expr::Column(_) => Ok(Transformed::no(argument)),
                Expr::Literal(..) => Ok(Transformed::yes(LargeConstant::wrap(argument))),
                _ => self.simplify(argument).map(Transformed::yes),
            })?
            .data;
        let is_library = LibraryFunction::of(&call).is_some() || is_spatial_call(&call);
        match &call {
            Expr::ScalarFunction(own)
                if is_library && own.args.iter().all(|each| constant::value(each).is_some()) =>
            {
                value_or_failure(&call).map(LargeConstant::wrap)
            }
            _ => Ok(call),
        }
    }

    fn keeping_placeholders(&self, expr: Expr) -> Result<Expr> {
        let simple = self.engine.simplify(expr.clone())?;
        if placeholders(&simple)? == placeholders(&expr)? {
            return Ok(simple);
        }
        Ok(expr
            .map_children(|operand| self.keeping_placeholders(operand).map(Transformed::yes))?
            .data)
    }
}

/// A `CASE` counts as one call if a test of it can fail, since the simplifier would turn that into a condition.
fn can_fail(expr: &Expr) -> bool {
    if let Expr::Case(case) = expr {
        return case.when_then_expr.iter().any(|(test, _)| {
            any(test, |part| {
                !matches!(part, Expr::Case(_)) && can_fail(part)
            })
        });
    }
    Raise::of(expr).is_some()
        || LibraryFunction::properties(expr).is_some_and(|(properties, _)| !properties.is_total)
}

/// Whether it is a large constant, or a function of one that reads no column.
fn is_of_large_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(_))
        && !expr.any_column_refs()
        && any(expr, LargeConstant::is)
}

fn placeholders(expr: &Expr) -> Result<HashSet<&str>> {
    let mut found = HashSet::new();
    expr.apply(|part| {
        if let Expr::Placeholder(placeholder) = part {
            found.insert(placeholder.id.as_str());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}
