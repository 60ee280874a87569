//! Follows SRIDs from tables and literals through a plan. That gives each output column its CRS,
//! and refuses a mix of two before any box is compared in the wrong one.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, JoinType, LogicalPlan};
use geofed_shared::Error;
use geofed_shared::function::{self, SridRule};
use geofed_shared::geometry::{GEOMETRY, Space, Srid, ewkb};
use itertools::Itertools;

use crate::error::external;
use crate::function::{RelationFunction, SpatialFunction};
use crate::marker::Marker;
use crate::table::RemoteTable;

/// The SRID of each output column, where all its shapes are known to share one.
pub fn infer(plan: &LogicalPlan) -> Result<Vec<Option<Srid>>> {
    infer_within(plan, None)
}

/// The SRID of an expression over columns whose own are `srids`.
pub fn of_expr(expr: &Expr, schema: &DFSchema, srids: &[Option<Srid>]) -> Option<Srid> {
    let scope = Scope {
        schemas: vec![(schema, srids.to_vec())],
        outer: None,
    };
    scope.srid(expr).ok()?
}

struct Scope<'a> {
    schemas: Vec<(&'a DFSchema, Vec<Option<Srid>>)>,
    outer: Option<&'a Scope<'a>>,
}

fn infer_within(plan: &LogicalPlan, outer: Option<&Scope<'_>>) -> Result<Vec<Option<Srid>>> {
    let inputs = plan.inputs().into_iter();
    let inputs = inputs.map(|input| Ok((&**input.schema(), infer_within(input, outer)?)));
    let scope = Scope {
        schemas: inputs.collect::<Result<_>>()?,
        outer,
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
        LogicalPlan::Distinct(Distinct::On(on)) => {
            on.select_expr.iter().map(|e| scope.srid(e)).try_collect()?
        }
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
            Expr::OuterReferenceColumn(_, column) => match self.outer {
                Some(outer) => outer.srid(&Expr::Column(column.clone()))?,
                None => None,
            },
            Expr::Literal(
                ScalarValue::LargeBinary(Some(shape)) | ScalarValue::BinaryView(Some(shape)),
                _,
            ) => ewkb::srid(shape).ok(),
            Expr::ScalarSubquery(query) => infer_within(&query.subquery, Some(self))?
                .first()
                .copied()
                .flatten(),
            Expr::Exists(exists) => {
                infer_within(&exists.subquery.subquery, Some(self)).map(|_| None)?
            }
            Expr::InSubquery(within) => {
                infer_within(&within.subquery.subquery, Some(self)).map(|_| None)?
            }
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
            Expr::ScalarFunction(call) if call.name() == "coalesce" => {
                self.of_alternatives(call.args.iter())?
            }
            Expr::ScalarFunction(call) => self.of_call(expr, &call.args, of_children)?,
            _ => None,
        })
    }

    fn of_alternatives<'e>(&self, results: impl Iterator<Item = &'e Expr>) -> Result<Option<Srid>> {
        let is_null = |expr: &Expr| expr.as_literal().is_some_and(ScalarValue::is_null);
        let shapes = results.filter(|result| !is_null(result) && self.space(result).is_some());
        let srids: Vec<_> = shapes.map(|result| self.srid(result)).try_collect()?;
        Ok(common(srids.into_iter()))
    }

    fn of_call(
        &self,
        call: &Expr,
        arguments: &[Expr],
        mut srids: Vec<Option<Srid>>,
    ) -> Result<Option<Srid>> {
        let function = SpatialFunction::of(call).map(|(function, _)| function);
        let compares = RelationFunction::of(call).is_some();
        if function.is_none() && !compares {
            return Ok(None);
        }
        let on_sphere = arguments
            .iter()
            .any(|a| self.space(a) == Some(Space::Sphere));
        let beside_shape = compares
            || function.is_some_and(|f| {
                matches!(
                    f.name,
                    "geometry" | "geography" | "st_dwithin" | "st_distance" | "knn_distance"
                )
            });
        for (srid, argument) in srids.iter_mut().zip(arguments).take(2) {
            if beside_shape && let Some(literal) = argument.as_literal() {
                *srid = srid.or_else(|| srid_in(literal));
            }
        }
        if on_sphere || function.is_some_and(|f| f.name == "geography") {
            srids
                .iter_mut()
                .filter(|srid| **srid == Some(Srid::UNKNOWN))
                .for_each(|srid| *srid = Some(Srid::WGS84));
        }
        if let Some((a, b)) = srids.iter().flatten().tuple_windows().find(|(a, b)| a != b) {
            return Err(external(mixed(call, *a, *b)));
        }
        Ok(match function.map(|function| &function.srid) {
            None | Some(SridRule::None) => None,
            Some(SridRule::OfFirst) => srids.first().copied().flatten(),
            Some(SridRule::InValue) => match arguments.first().and_then(Expr::as_literal) {
                Some(literal)
                    if function.is_some_and(|f| f.name != "geography" && f.name != "geometry") =>
                {
                    function.and_then(|f| srid_of_call(f, literal))
                }
                _ => srids.first().copied().flatten(),
            },
            Some(SridRule::Argument { index, default }) => match arguments.get(*index) {
                Some(argument) => integer(argument).map(Srid),
                None => Some(*default),
            },
        })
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

fn mixed(call: &Expr, a: Srid, b: Srid) -> Error {
    let name = match call {
        Expr::ScalarFunction(call) => call.name(),
        _ => "a function",
    };
    let fix = match (a, b) {
        (Srid::UNKNOWN, known) | (known, Srid::UNKNOWN) => {
            format!("declare the missing one with ST_SetSRID(…, {known})")
        }
        _ => format!("convert the second with ST_Transform(…, {a})"),
    };
    Error::invalid(format!("{name} mixes SRID {a} and SRID {b}; {fix}"))
}

/// The SRID of text or bytes that are read as a shape.
fn srid_in(literal: &ScalarValue) -> Option<Srid> {
    srid_of_call(function::find("geometry")?, literal)
}

fn srid_of_call(function: &function::Function, argument: &ScalarValue) -> Option<Srid> {
    let shape = function.call(&[argument.to_array().ok()?], 1).ok()?;
    match ScalarValue::try_from_array(&arrow::compute::cast(&shape, &GEOMETRY).ok()?, 0).ok()? {
        ScalarValue::LargeBinary(Some(shape)) => ewkb::srid(&shape).ok(),
        _ => None,
    }
}

fn integer(expr: &Expr) -> Option<u32> {
    match expr {
        Expr::Cast(cast) => integer(&cast.expr),
        _ => match expr.as_literal()?.cast_to(&DataType::UInt32).ok()? {
            ScalarValue::UInt32(value) => value,
            _ => None,
        },
    }
}
