//! Builds DataFusion's operators from expressions that know their own types.
//!
//! Until an expression is put into an operator, each of its columns is a typed [`reference`]. Those
//! that the operator's input has then become plain columns. The others stay references to an outer
//! query, so an expression can move into a subquery as it is.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, NullEquality, NullHandling, Spans, UnnestOptions};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, ExprSchemable, Filter, Join, JoinConstraint, JoinType, Limit,
    LogicalPlan, Projection, Sort, SortExpr, Subquery, Union, Unnest, Window, WindowFrame,
    WindowUDF,
};
use geofed_logical::constant::LargeConstant;
use geofed_logical::error::recover;
use geofed_logical::expr::any;
use geofed_shared::Result;
use itertools::Itertools;

/// Makes the names of columns that no query can have written.
#[derive(Default)]
pub(crate) struct Names(usize);

impl Names {
    pub(crate) fn fresh(&mut self, stem: &str) -> String {
        self.0 += 1;
        format!("{}#{}", stem.split('#').next().unwrap_or(stem), self.0)
    }

    /// A reference to a column that is still to be defined.
    pub(crate) fn column(&mut self, stem: &str, data_type: DataType) -> Expr {
        reference(Column::new_unqualified(self.fresh(stem)), data_type)
    }

    /// `value` under a new name, and a reference to the column that it will be.
    pub(crate) fn define(&mut self, stem: &str, value: Expr) -> Result<(Expr, Expr)> {
        let column = self.column(stem, type_of(&value)?);
        Ok((in_place_of(value, &column), column))
    }

    /// Adds `value` to the columns of `plan`.
    pub(crate) fn compute(
        &mut self,
        plan: &mut LogicalPlan,
        stem: &str,
        value: Expr,
    ) -> Result<Expr> {
        let (definition, column) = self.define(stem, value)?;
        *plan = extend(std::mem::take(plan), [definition])?;
        Ok(column)
    }

    /// Adds a window function without arguments, such as `row_number`, to the columns of `plan`.
    pub(crate) fn rank(
        &mut self,
        plan: &mut LogicalPlan,
        function: Arc<WindowUDF>,
        partition: Vec<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<Expr> {
        let mut call = WindowFunction::new(function, Vec::new());
        (call.params.partition_by, call.params.order_by) = (partition, order);
        call.params.window_frame = WindowFrame::new(Some(true));
        let (definition, column) = self.define("rank", call.into())?;
        *plan = window(std::mem::take(plan), vec![definition])?;
        Ok(column)
    }
}

pub(crate) fn checked<T>(outcome: datafusion::common::Result<T>) -> Result<T> {
    outcome.map_err(|error| recover(&error))
}

pub(crate) fn reference(column: Column, data_type: DataType) -> Expr {
    Expr::OuterReferenceColumn(Field::new(&column.name, data_type, true).into(), column)
}

/// One to each column of `plan`.
pub(crate) fn references(plan: &LogicalPlan) -> Vec<Expr> {
    let fields = plan.schema().iter();
    fields
        .map(|(table, field)| {
            reference(
                Column::new(table.cloned(), field.name()),
                field.data_type().clone(),
            )
        })
        .collect()
}

pub(crate) fn referenced(expr: &Expr) -> Option<&Column> {
    match expr {
        Expr::OuterReferenceColumn(_, column) => Some(column),
        _ => None,
    }
}

/// DataFusion prints the arguments of a call in order to type it, so large literals are wrapped first.
pub(crate) fn type_of(expr: &Expr) -> Result<DataType> {
    let is_large = |part: &Expr| part.as_literal().is_some_and(LargeConstant::suits);
    let wrapped =
        (expr.as_literal().is_none() && any(expr, is_large)).then(|| place(expr.clone(), &[]));
    checked(
        wrapped
            .transpose()?
            .as_ref()
            .unwrap_or(expr)
            .get_type(&DFSchema::empty()),
    )
}

/// Replaces each outermost part for which `replacement` gives one. It does not enter subqueries.
pub(crate) fn rewrite(
    expr: Expr,
    mut replacement: impl FnMut(&Expr) -> Option<Expr>,
) -> Result<Expr> {
    let rewritten = expr.transform_down(|part| {
        Ok(match replacement(&part) {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    });
    Ok(checked(rewritten)?.data)
}

/// The references in `expr` and in its subqueries.
pub(crate) fn references_in(expr: &Expr) -> Vec<Expr> {
    let mut found = Vec::new();
    let _never_fails = expr.apply(|part| {
        match part {
            Expr::OuterReferenceColumn(..) => found.push(part.clone()),
            Expr::ScalarSubquery(query) => found.extend(outer_references(&query.subquery)),
            Expr::Exists(exists) => found.extend(outer_references(&exists.subquery.subquery)),
            Expr::SetComparison(set) => found.extend(outer_references(&set.subquery.subquery)),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

/// The references that `plan` makes to the queries around it.
pub(crate) fn outer_references(plan: &LogicalPlan) -> Vec<Expr> {
    let mut found = plan
        .inputs()
        .into_iter()
        .flat_map(outer_references)
        .collect_vec();
    let _never_fails = plan.apply_expressions(|expr| {
        found.extend(references_in(expr));
        Ok(TreeNodeRecursion::Continue)
    });
    found.retain(|column| !plan.inputs().iter().any(|input| has(input, column)));
    found
}

/// Whether a reference is to a column of `plan`.
pub(crate) fn has(plan: &LogicalPlan, reference: &Expr) -> bool {
    let is_it = |column: &Column| {
        plan.schema()
            .iter()
            .any(|(table, field)| table == column.relation.as_ref() && *field.name() == column.name)
    };
    referenced(reference).is_some_and(is_it)
}

/// It also wraps large literals, which DataFusion would print in order to build the operator.
fn place(expr: Expr, inputs: &[&LogicalPlan]) -> Result<Expr> {
    rewrite(expr, |part| match part.as_literal() {
        Some(value) => LargeConstant::suits(value).then(|| LargeConstant::expr(value.clone())),
        None => referenced(part)
            .filter(|_| inputs.iter().any(|input| has(input, part)))
            .cloned()
            .map(Expr::Column),
    })
}

fn place_all(exprs: impl IntoIterator<Item = Expr>, input: &LogicalPlan) -> Result<Vec<Expr>> {
    exprs
        .into_iter()
        .map(|expr| place(expr, &[input]))
        .collect()
}

/// The expressions of an operator, with references in place of their columns.
pub(crate) fn expressions(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    let inputs = plan.inputs();
    let typed = |column: &Column| {
        inputs
            .iter()
            .find_map(|input| input.schema().qualified_field_from_column(column).ok())
    };
    let lifted = |part: &Expr| {
        typed(part.try_as_col()?).map(|(table, field)| {
            reference(
                Column::new(table.cloned(), field.name()),
                field.data_type().clone(),
            )
        })
    };
    plan.expressions()
        .into_iter()
        .map(|expr| rewrite(expr, lifted))
        .collect()
}

/// The same operator with other expressions, over another input.
pub(crate) fn rebuild(
    plan: &LogicalPlan,
    exprs: Vec<Expr>,
    input: LogicalPlan,
) -> Result<LogicalPlan> {
    checked(plan.with_new_exprs(place_all(exprs, &input)?, vec![input]))
}

pub(crate) fn one_row() -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: true,
        schema: Arc::new(DFSchema::empty()),
    })
}

pub(crate) fn project(
    input: LogicalPlan,
    exprs: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    checked(Projection::try_new(place_all(exprs, &input)?, input.into()))
        .map(LogicalPlan::Projection)
}

pub(crate) fn extend(
    input: LogicalPlan,
    more: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let columns = input.schema().columns().into_iter().map(Expr::Column);
    project(input, columns.chain(more))
}

/// `value` under the name of the column that `reference` means.
pub(crate) fn in_place_of(value: Expr, reference: &Expr) -> Expr {
    match referenced(reference) {
        Some(column) if value != *reference => {
            value.alias_qualified(column.relation.clone(), &column.name)
        }
        _ => value,
    }
}

/// The rows that meet all `conditions`.
pub(crate) fn filter(
    input: LogicalPlan,
    conditions: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    match conditions.into_iter().reduce(Expr::and) {
        Some(all) => {
            checked(Filter::try_new(place(all, &[&input])?, input.into())).map(LogicalPlan::Filter)
        }
        None => Ok(input),
    }
}

pub(crate) fn join(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    on: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let always = (kind != JoinType::Inner).then(|| datafusion::logical_expr::lit(true));
    let on = on
        .into_iter()
        .reduce(Expr::and)
        .or(always)
        .map(|on| place(on, &[&left, &right]))
        .transpose()?;
    let join = Join::try_new(
        left.into(),
        right.into(),
        Vec::new(),
        on,
        kind,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    );
    checked(join).map(LogicalPlan::Join)
}

pub(crate) fn aggregate(
    input: LogicalPlan,
    keys: Vec<Expr>,
    calls: Vec<Expr>,
) -> Result<LogicalPlan> {
    let (keys, calls) = (place_all(keys, &input)?, place_all(calls, &input)?);
    checked(Aggregate::try_new(input.into(), keys, calls)).map(LogicalPlan::Aggregate)
}

/// All `calls` have one partition and one order.
pub(crate) fn window(input: LogicalPlan, calls: Vec<Expr>) -> Result<LogicalPlan> {
    checked(Window::try_new(place_all(calls, &input)?, input.into())).map(LogicalPlan::Window)
}

pub(crate) fn sort(input: LogicalPlan, order: &[SortExpr]) -> Result<LogicalPlan> {
    if order.is_empty() {
        return Ok(input);
    }
    let expr = order
        .iter()
        .map(|key| Ok(key.with_expr(place(key.expr.clone(), &[&input])?)))
        .collect::<Result<_>>()?;
    Ok(LogicalPlan::Sort(Sort {
        expr,
        input: input.into(),
        fetch: None,
    }))
}

pub(crate) fn limit(input: LogicalPlan, skip: Option<Expr>, fetch: Option<Expr>) -> LogicalPlan {
    match (&skip, &fetch) {
        (None, None) => input,
        _ => LogicalPlan::Limit(Limit {
            skip: skip.map(Box::new),
            fetch: fetch.map(Box::new),
            input: input.into(),
        }),
    }
}

/// `UNION ALL` of plans whose columns have the same names and types.
pub(crate) fn union(mut inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    match inputs.len() {
        1 => Ok(inputs.remove(0)),
        _ => checked(Union::try_new(inputs.into_iter().map(Arc::new).collect()))
            .map(LogicalPlan::Union),
    }
}

/// Puts the elements of some array columns in their place, side by side. If it `keeps`, a row whose
/// arrays are all empty stays.
pub(crate) fn unnest(input: LogicalPlan, arrays: Vec<Column>, keeps: bool) -> Result<LogicalPlan> {
    let nulls = if keeps {
        NullHandling::PreserveAndExpandEmpty
    } else {
        NullHandling::Drop
    };
    checked(Unnest::try_new(
        input.into(),
        arrays,
        UnnestOptions::new().with_null_handling(nulls),
    ))
    .map(LogicalPlan::Unnest)
}

pub(crate) fn subquery(plan: LogicalPlan) -> Subquery {
    Subquery {
        subquery: plan.into(),
        outer_ref_columns: Vec::new(),
        spans: Spans::new(),
    }
}

#[cfg(test)]
mod tests {
    use datafusion::logical_expr::lit;

    use super::*;

    #[test]
    fn an_operator_never_prints_a_large_literal() {
        let large = lit(vec![7_u8; 1 << 20]);
        let plan = project(one_row(), [large.clone().is_null()]).unwrap();
        assert!(plan.schema().field(0).name().len() < 100);
        let plan = aggregate(one_row(), vec![large], Vec::new()).unwrap();
        assert!(plan.schema().field(0).name().len() < 100);
    }
}
