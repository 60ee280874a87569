//! Follows SRIDs from tables and literals through a plan, once its subqueries have run and its views
//! are merged. That refuses a mix of two before any box is compared in the wrong one.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan};
use geofed_shared::Error;
use geofed_shared::geometry::{Space, Srid, ewkb};
use itertools::Itertools;

use crate::error::external;
use crate::expr::{is_spatial_call, number, shape};
use crate::function::LibraryFunction;
use crate::lazy::Coalesce;
use crate::marker::Marker;
use crate::table::RemoteTable;

/// The SRID of an expression over columns whose own are `srids`.
pub fn of_expr(expr: &Expr, schema: &DFSchema, srids: &[Option<Srid>]) -> Option<Srid> {
    let scope = Scope {
        schemas: vec![(schema, srids.to_vec())],
    };
    scope.srid(expr).ok()?
}

struct Scope<'a> {
    schemas: Vec<(&'a DFSchema, Vec<Option<Srid>>)>,
}

/// The SRID of each output column, where all its shapes are known to share one.
pub fn infer(plan: &LogicalPlan) -> Result<Vec<Option<Srid>>> {
    let inputs = plan
        .inputs()
        .into_iter()
        .map(|input| Ok((&**input.schema(), infer(input)?)));
    let scope = Scope {
        schemas: inputs.collect::<Result<_>>()?,
    };
    let mut computed = Vec::new();
    plan.apply_expressions(|expr| {
        computed.push(scope.srid(expr)?);
        Ok(TreeNodeRecursion::Continue)
    })?;
    let of_inputs = || scope.schemas.iter().map(|(_, srids)| srids);
    let width = plan.schema().fields().len();
    let mut srids = match plan {
        LogicalPlan::TableScan(scan) => match scan.source.downcast_ref::<RemoteTable>() {
            Some(table) => (plan.schema().fields().iter())
                .map(|field| table.column(field.name())?.shape.as_ref()?.srid)
                .collect(),
            None => Vec::new(),
        },
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) if computed.len() == width => {
            computed
        }
        LogicalPlan::Values(_) => (0..width)
            .map(|at| common(computed.iter().copied().skip(at).step_by(width)))
            .collect(),
        LogicalPlan::Union(_) | LogicalPlan::RecursiveQuery(_) => (0..width)
            .map(|at| common(of_inputs().map(|srids| srids.get(at).copied().flatten())))
            .collect(),
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::RightSemi | JoinType::RightAnti) =>
        {
            of_inputs().skip(1).flatten().copied().collect()
        }
        LogicalPlan::Aggregate(_) | LogicalPlan::Unnest(_) => Vec::new(),
        _ => of_inputs().flatten().copied().collect(),
    };
    srids.resize(width, None);
    Ok(srids)
}

fn common(srids: impl Iterator<Item = Option<Srid>>) -> Option<Srid> {
    srids.into_iter().all_equal_value().ok().flatten()
}

impl Scope<'_> {
    fn srid(&self, expr: &Expr) -> Result<Option<Srid>> {
        let mut of_children = Vec::new();
        expr.apply_children(|child| {
            of_children.push(self.srid(child)?);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let first = of_children.first().copied().flatten();
        Ok(match expr {
            Expr::Column(column) => self.schemas.iter().find_map(|(schema, srids)| {
                srids.get(schema.maybe_index_of_column(column)?).copied()?
            }),
            _ if let Some(shape) = shape(expr) => ewkb::srid(shape).ok(),
            Expr::Alias(_) | Expr::AggregateFunction(_) => first,
            _ if Marker::Reach.arguments(expr).is_some() => first,
            Expr::Case(case) => {
                let results = case
                    .when_then_expr
                    .iter()
                    .map(|(_, then)| then)
                    .chain(&case.else_expr);
                self.of_alternatives(results.map(|result| &**result))?
            }
            Expr::ScalarFunction(call) if Coalesce::arguments(expr).is_some() => {
                self.of_alternatives(call.args.iter())?
            }
            Expr::ScalarFunction(call) => {
                let mixes =
                    LibraryFunction::properties(expr).is_some_and(|(own, _)| own.mixes_srids);
                if is_spatial_call(expr) && !mixes {
                    must_match(call.name(), of_children.iter().copied()).map_err(external)?;
                }
                let constant = |at: usize| number(call.args.get(at)?).map(|srid| srid as i64);
                LibraryFunction::of(expr)
                    .and_then(|(own, _)| own.srid(|at| *of_children.get(at)?, constant))
            }
            _ => None,
        })
    }

    fn of_alternatives<'e>(&self, results: impl Iterator<Item = &'e Expr>) -> Result<Option<Srid>> {
        let is_null = |expr: &Expr| expr.as_literal().is_some_and(ScalarValue::is_null);
        let shapes = results.filter(|result| !is_null(result) && self.space(result).is_some());
        let srids: Vec<_> = shapes.map(|result| self.srid(result)).try_collect()?;
        Ok(common(srids.into_iter()))
    }

    fn space(&self, expr: &Expr) -> Option<Space> {
        let empty = DFSchema::empty();
        let mut schemas = self
            .schemas
            .iter()
            .map(|(schema, _)| *schema)
            .chain([&empty]);
        schemas.find_map(|schema| Space::of(&expr.get_type(schema).ok()?))
    }
}

/// Fails if two of a function's arguments are known to have different SRIDs.
pub fn must_match(
    function: &str,
    srids: impl Iterator<Item = Option<Srid>>,
) -> geofed_shared::Result<()> {
    let Some((a, b)) = srids.flatten().tuple_windows().find(|(a, b)| a != b) else {
        return Ok(());
    };
    let fix = match (a, b) {
        (Srid::UNKNOWN, known) | (known, Srid::UNKNOWN) => {
            format!("declare the missing one with ST_SetSRID(…, {known})")
        }
        _ => format!("convert the second with ST_Transform(…, {a})"),
    };
    Err(Error::invalid(format!(
        "{function} mixes SRID {a} and SRID {b}; {fix}"
    )))
}
