//! Subqueries within expressions, and `ANY` and `ALL` over a subquery or an array.

use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, Exists, SetComparison, SetQuantifier};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, SortExpr, lit, when};
use datafusion::sql::sqlparser::ast;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::compare::{comparison, comparison_type};
use super::conditional::connect;
use super::expr::not;
use super::relation::Relation;
use super::sets::spread;
use super::typed::Typing;
use super::{Binder, Clause, Typed};
use crate::plan::{self, checked, has, references_in};

impl Binder<'_> {
    fn subquery(&mut self, query: &ast::Query) -> Result<Relation> {
        let level = self.level()?;
        let is_shared = matches!(
            level.clause,
            Clause::Select | Clause::GroupBy | Clause::Having
        );
        if let Some((_, same)) = level
            .subqueries
            .iter()
            .find(|(known, _)| is_shared && known == query)
        {
            return Ok(same.clone());
        }
        let relation = self.query(query)?;
        let is_volatile = super::with::is_volatile(&relation.plan);
        self.level()?
            .subqueries
            .extend((is_shared && !is_volatile).then(|| (query.clone(), relation.clone())));
        Ok(relation)
    }

    pub(super) fn scalar_subquery(&mut self, query: &ast::Query) -> Result<Typed> {
        let relation = self.subquery(query)?;
        let value = only_column(&relation)?;
        value.held_in(scalar(relation.plan, value.held().clone())?)
    }

    /// The values of a subquery's one row, to compare with a row constructor.
    pub(super) fn row_subquery(&mut self, query: &ast::Query) -> Result<Vec<Typed>> {
        let Relation { plan, fields, .. } = self.subquery(query)?;
        let row = self.record(fields)?;
        let row = row.held_in(scalar(plan, row.expr.clone())?)?;
        Ok(self
            .fields_of(&row)?
            .into_iter()
            .map(|field| field.value)
            .collect())
    }

    pub(super) fn exists(&mut self, query: &ast::Query, negated: bool) -> Result<Typed> {
        let subquery = plan::subquery(self.subquery(query)?.plan);
        Ok(Typed::boolean(Expr::Exists(Exists { subquery, negated })))
    }

    /// `ARRAY(query)`.
    pub(super) fn array_subquery(&mut self, query: &ast::Query) -> Result<Typed> {
        let relation = self.subquery(query)?;
        let value = only_column(&relation)?;
        let array = self.collected(relation.plan, value, relation.order)?;
        let empty = Typed::constant(Datum::List(Vec::new()), array.of().clone())?;
        Ok(Typed::new(
            self.coalesce(vec![array.clone(), empty])?.expr,
            array.typing,
        ))
    }

    /// The array of a value for all rows of a plan, or NULL if it has none.
    pub(super) fn collected(
        &mut self,
        rows: LogicalPlan,
        value: Typed,
        order: Vec<SortExpr>,
    ) -> Result<Typed> {
        let client = value
            .typing
            .client
            .clone()
            .map(|client| arrow::datatypes::DataType::new_list(client, true));
        let typing = Typing {
            of: value.of().clone().array(),
            client: None,
            collation: value.typing.collation.implicit(),
            ..value.typing
        };
        let call = AggregateFunction::new_udf(
            array_agg_udaf(),
            vec![value.expr],
            false,
            None,
            order,
            None,
        );
        let (call, array) = self.names.define("array", Expr::AggregateFunction(call))?;
        Ok(Typed::new(
            scalar(plan::aggregate(rows, Vec::new(), vec![call])?, array)?,
            typing,
        )
        .with_client_type(client))
    }

    /// A plan with a row for each element of an array, and the element.
    pub(super) fn elements(&mut self, array: Typed) -> Result<(LogicalPlan, Typed)> {
        let typing = array.typing.element();
        let element = self.names.column("element", typing.of.data_type());
        Ok((
            spread(plan::one_row(), vec![(element.clone(), array.expr)])?,
            Typed::new(element, typing),
        ))
    }

    /// The array of what `map` makes of each element.
    pub(super) fn map_elements(
        &mut self,
        array: Typed,
        mut map: impl FnMut(&mut Self, Typed) -> Result<Typed>,
    ) -> Result<Typed> {
        let (element, of) = (array.typing.element().of, array.of().clone());
        let Some(items) = array.as_constant().and_then(|array| array.datum()) else {
            return Err(super::unsupported(
                "a type modifier on an array that is not constant",
            ));
        };
        let mut mapped = |item: &Datum| {
            Ok(map(self, Typed::constant(item.clone(), element.clone())?)?.expr).and_then(
                |item: Expr| {
                    super::fold::fault(&item)
                        .map_or_else(|| Ok(Typed::new(item, element.clone()).datum().into()), Err)
                },
            )
        };
        Typed::constant(
            items
                .list()
                .map(|items| {
                    items
                        .iter()
                        .map(&mut mapped)
                        .collect::<Result<Vec<Datum>>>()
                })
                .transpose()?
                .into(),
            of,
        )
    }

    /// `left operator ANY (right)`, or `ALL`.
    pub(super) fn quantified(
        &mut self,
        left: &ast::Expr,
        operator: &str,
        mut right: &ast::Expr,
        is_all: bool,
    ) -> Result<Expr> {
        let left = self.operand(left)?;
        while let ast::Expr::Nested(inner) = right
            && !matches!(**inner, ast::Expr::Subquery(_))
        {
            right = inner;
        }
        if let ast::Expr::Subquery(query) = right {
            let relation = self.subquery(query)?;
            let values = relation
                .fields
                .into_iter()
                .map(|field| field.value)
                .collect_vec();
            if values.len() != left.len() {
                let amount = if values.len() > left.len() {
                    "many"
                } else {
                    "few"
                };
                return Err(
                    SqlState::SYNTAX_ERROR.error(format!("subquery has too {amount} columns"))
                );
            }
            let test = self.rows(operator, left, values)?;
            return self.any_row(relation.plan, test, is_all);
        }
        let value = if let [only] = &left[..] {
            only.clone()
        } else {
            self.row(left)?
        };
        let mut array = self.expr(right)?;
        if *array.of() == Type::Unknown {
            let element = if *value.of() == Type::Unknown {
                &Type::Text
            } else {
                value.of().base()
            };
            array = self.convert(array, &element.clone().array())?;
        } else if array.of().element().is_none() {
            return Err(SqlState::WRONG_OBJECT_TYPE.error(format!(
                "ANY and ALL take an array or a subquery, and not type {}",
                array.of()
            )));
        }
        self.any_element(value, operator, array, is_all)
    }

    fn any_element(
        &mut self,
        value: Typed,
        operator: &str,
        mut array: Typed,
        is_all: bool,
    ) -> Result<Expr> {
        if array.typing.element().of.element().is_some() {
            array = self.internal("unnest", vec![array])?;
        }
        let element = array.typing.element().of;
        if let Some(Datum::List(items)) = array
            .as_constant()
            .and_then(|array| array.datum())
            .filter(|_| !value.expr.is_volatile())
        {
            let items: Vec<Typed> = items
                .into_iter()
                .map(|item| {
                    let mut item = Typed::constant(item, element.clone())?;
                    item.typing.collation = array.typing.collation;
                    Result::<_>::Ok(item)
                })
                .try_collect()?;
            // The operator must exist, even if there is no element to apply it to.
            self.operator(
                operator,
                value.clone(),
                Typed::constant(Datum::Null, element.clone())?,
            )?;
            let is_exact = *value.of() != Type::Float4 || element == Type::Float4;
            return match (operator, is_all) {
                ("=", false) | ("<>", true) if is_exact => {
                    let is_in = self.is_in(
                        vec![value],
                        items.into_iter().map(|item| vec![item]).collect(),
                    )?;
                    if is_all { not(is_in) } else { Ok(is_in) }
                }
                _ => connect(
                    items
                        .into_iter()
                        .map(|item| Ok(self.operator(operator, value.clone(), item)?.expr))
                        .collect::<Result<Vec<_>>>()?,
                    !is_all,
                ),
            };
        }
        let sample = Typed::constant(Datum::Null, element)?;
        if let Some((own, of)) = comparison(operator).zip(comparison_type(&[value.clone(), sample]))
        {
            let passes = |wanted: [Operator; 3]| i32::from(wanted.contains(&own) != is_all);
            let [less, equal, greater] = [
                [Operator::Lt, Operator::LtEq, Operator::NotEq],
                [Operator::Eq, Operator::LtEq, Operator::GtEq],
                [Operator::Gt, Operator::GtEq, Operator::NotEq],
            ]
            .map(passes);
            let values = vec![
                self.convert(value, &of)?,
                self.convert(array, &of.array())?,
                Typed::integer(less | equal << 1 | greater << 2),
            ];
            let any = self.internal("compare_any", values)?.expr;
            return if is_all { not(any) } else { Ok(any) };
        }
        let (rows, element) = self.elements(array.clone())?;
        let test = self.operator(operator, value, element)?;
        checked(when(array.expr.is_not_null(), self.any_row(rows, test, is_all)?).end())
    }

    /// A comparison of an outer value with one of the rows' stays one, so that it can be a join's key.
    fn any_row(&mut self, rows: LogicalPlan, test: Typed, is_all: bool) -> Result<Expr> {
        let is_outer = |expr: &Expr| !references_in(expr).iter().any(|column| has(&rows, column));
        let (outer, op, inner) = match self.coerce(test, &Type::Bool, "ANY or ALL")?.expr {
            Expr::BinaryExpr(test)
                if test.op.supports_propagation()
                    && test.op.returns_null_on_null()
                    && test.op.negate().is_some()
                    && is_outer(&test.left) =>
            {
                (*test.left, test.op, *test.right)
            }
            other => (lit(true), Operator::Eq, other),
        };
        let (inner, _) = self.names.define("value", inner)?;
        let quantifier = if is_all {
            SetQuantifier::All
        } else {
            SetQuantifier::Any
        };
        Ok(Expr::SetComparison(SetComparison::new(
            outer.into(),
            plan::subquery(plan::project(rows, [inner])?),
            op,
            quantifier,
        )))
    }
}

fn only_column(relation: &Relation) -> Result<Typed> {
    let only = relation
        .fields
        .iter()
        .exactly_one()
        .map(|field| field.value.clone());
    only.map_err(|_| SqlState::SYNTAX_ERROR.error("subquery must return only one column"))
}

fn scalar(rows: LogicalPlan, value: Expr) -> Result<Expr> {
    // DataFusion forgets that a subquery with no row gives NULL. It knows that of a CASE.
    checked(
        when(
            lit(true),
            Expr::ScalarSubquery(plan::subquery(plan::project(rows, [value])?)),
        )
        .end(),
    )
}
