//! From DataFusion's expressions to the closed set that a site evaluates.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator};
use geofed_shared::crs::Transform;
use geofed_shared::function::{Bounds, Call, Properties};
use geofed_shared::geometry::Space;
use geofed_shared::interrupt::checkpoint;
use geofed_shared::protocol::{Comparison, Expr as SiteExpr, LIBRARY, MAX_DEPTH, Value};
use geofed_shared::types::time::Zone;
use geofed_shared::types::{INTERVAL, Letters, Type};

use geofed_logical::expr::{any, intern};
use geofed_logical::{constant, srid};
use itertools::Itertools;

use crate::graph::{Branch, Input, Inputs, Set};
use geofed_logical::function::{LibraryFunction, RelationFunction};
use geofed_logical::lazy::Coalesce;
use geofed_logical::table::RemoteTable;

/// Leaves room for the conjunction, attribute and predicate around an expression.
const DEEPEST: usize = MAX_DEPTH * 3 / 4;

/// The decimal that holds any `bigint`.
const WHOLE: Type = Type::Decimal(19, 0);

struct Translation<'a> {
    /// Any table of the site, for what its agent can do.
    site: &'a RemoteTable,
    schema: &'a DFSchema,
    /// Translates the columns, and any larger part that it wishes to.
    leaf: &'a mut dyn FnMut(&Expr) -> Option<SiteExpr>,
}

impl Translation<'_> {
    /// `None` if the site cannot evaluate it. A number may come back in a narrower type.
    fn of(&mut self, expr: &Expr) -> Option<SiteExpr> {
        // A leaf can be deep itself, and one level here can become several there.
        self.at(expr, 0).filter(|whole| whole.depth() <= DEEPEST)
    }

    fn at(&mut self, expr: &Expr, depth: usize) -> Option<SiteExpr> {
        checkpoint();
        if let Some(leaf) = (self.leaf)(expr) {
            return Some(leaf);
        }
        let (site, schema, has_library) = (self.site, self.schema, self.site.can(LIBRARY));
        let mut operand = |operand: &Expr| {
            self.at(operand, (depth < DEEPEST).then_some(depth + 1)?)
                .map(Box::new)
        };
        let negated = |test, negated| {
            if negated {
                SiteExpr::Not(Box::new(test))
            } else {
                test
            }
        };
        Some(match expr {
            _ if let Some(value) = constant::value(expr) => {
                literal(&value.to_array().ok()?, has_library)?
            }
            // A site would add up `bigint`s in 64 bits.
            Expr::Cast(cast)
                if has_library
                    && *cast.field.data_type() == WHOLE.data_type()
                    && cast.expr.get_type(schema).ok()? == DataType::Int64 =>
            {
                SiteExpr::Call(
                    Call::cast(&Type::Int8, &WHOLE, Zone::utc()).ok()?.into(),
                    vec![*operand(&cast.expr)?],
                )
            }
            Expr::Cast(cast)
                if widens(&cast.expr.get_type(schema).ok()?, cast.field.data_type()) =>
            {
                *operand(&cast.expr)?
            }
            Expr::IsTrue(test)
            | Expr::IsNotTrue(test)
            | Expr::IsFalse(test)
            | Expr::IsNotFalse(test)
                if has_library =>
            {
                let test = negated(
                    *operand(test)?,
                    matches!(expr, Expr::IsFalse(_) | Expr::IsNotFalse(_)),
                );
                let is_true =
                    SiteExpr::Coalesce(vec![test, SiteExpr::Literal(Value::Boolean(false))]);
                negated(
                    is_true,
                    matches!(expr, Expr::IsNotTrue(_) | Expr::IsNotFalse(_)),
                )
            }
            Expr::Case(case) if has_library && case.expr.is_none() => {
                let otherwise = Expr::Literal(
                    ScalarValue::try_new_null(&expr.get_type(schema).ok()?).ok()?,
                    None,
                );
                let parts = case
                    .when_then_expr
                    .iter()
                    .flat_map(|(when, then)| [&**when, &**then]);
                let parts = parts.chain([case.else_expr.as_deref().unwrap_or(&otherwise)]);
                SiteExpr::Case(
                    parts
                        .map(|part| operand(part).map(|part| *part))
                        .collect::<Option<_>>()?,
                )
            }
            _ if let Some(values) = Coalesce::arguments(expr).filter(|_| has_library) => {
                SiteExpr::Coalesce(
                    values
                        .iter()
                        .map(|value| operand(value).map(|value| *value))
                        .collect::<Option<_>>()?,
                )
            }
            Expr::Not(test) => SiteExpr::Not(operand(test)?),
            Expr::IsNull(value) => SiteExpr::IsNull(operand(value)?),
            Expr::IsNotNull(value) => negated(SiteExpr::IsNull(operand(value)?), true),
            Expr::BinaryExpr(binary) if matches!(binary.op, Operator::And | Operator::Or) => {
                let terms = split_binary(expr, binary.op).into_iter();
                let terms = terms
                    .map(|term| operand(term).map(|term| *term))
                    .collect::<Option<_>>()?;
                if binary.op == Operator::And {
                    SiteExpr::And(terms)
                } else {
                    SiteExpr::Or(terms)
                }
            }
            Expr::BinaryExpr(binary)
                if Space::of(&binary.left.get_type(schema).ok()?).is_none() =>
            {
                SiteExpr::Compare(
                    comparison(binary.op)?,
                    operand(&binary.left)?,
                    operand(&binary.right)?,
                )
            }
            Expr::InList(list) if Space::of(&list.expr.get_type(schema).ok()?).is_none() => {
                let values = list
                    .list
                    .iter()
                    .map(|value| constant::value(value).cloned());
                let values =
                    ScalarValue::iter_to_array(values.collect::<Option<Vec<_>>>()?).ok()?;
                Value::from_array(&values, 0).filter(|_| is_carried(values.data_type()))?;
                negated(SiteExpr::In(operand(&list.expr)?, values), list.negated)
            }
            // A database can apply these, if the pattern is constant.
            _ if let Some((call, [value, pattern])) = LibraryFunction::of(expr)
                && let name @ ("~~" | "~~*" | "!~~" | "!~~*") = call.function.name
                && call.letters == Letters::default()
                && let Some(Some(pattern)) =
                    pattern.as_literal().and_then(ScalarValue::try_as_str) =>
            {
                let like = SiteExpr::Like {
                    value: operand(value)?,
                    pattern: pattern.to_owned(),
                    ignore_case: name.ends_with('*'),
                };
                negated(like, name.starts_with('!'))
            }
            _ => match RelationFunction::of(expr) {
                Some((predicate, a, b)) => {
                    SiteExpr::Relate(predicate.clone(), operand(a)?, operand(b)?)
                }
                None => {
                    let (call, arguments) =
                        LibraryFunction::of(expr).filter(|_| !expr.is_volatile_node())?;
                    let arguments = arguments
                        .iter()
                        .map(|argument| operand(argument).map(|a| *a));
                    let arguments = arguments.collect::<Option<Vec<_>>>()?;
                    // A name is fewer bytes, and any replica of the site knows it.
                    match call.is_of_first_release() && site.can(call.function.name) {
                        true => SiteExpr::Function(call.function.name.to_owned(), arguments),
                        false => {
                            has_library.then(|| SiteExpr::Call(Arc::clone(call), arguments))?
                        }
                    }
                }
            },
        })
    }
}

impl Branch {
    /// An expression in the table's own columns, as input 0.
    pub fn translate(&self, expr: &Expr) -> Option<SiteExpr> {
        if !self.table.can(LIBRARY) && any(expr, |part| self.is_misplaced_by_first_release(part)) {
            return None;
        }
        let leaf = &mut |expr: &Expr| {
            let column = self.table.column(&expr.try_as_col()?.name)?;
            let own = SiteExpr::column(0, &column.name);
            Some(if column.is_rounded() {
                SiteExpr::Exact(own.into())
            } else {
                own
            })
        };
        Translation {
            site: &self.table,
            schema: &self.schema,
            leaf,
        }
        .of(expr)
    }

    /// Whether it is a transform that an agent of the first release may get wrong.
    fn is_misplaced_by_first_release(&self, expr: &Expr) -> bool {
        let Some((
            Properties {
                bounds: Bounds::Transformed,
                ..
            },
            [shape, ..],
        )) = LibraryFunction::properties(expr)
        else {
            return false;
        };
        let srids = self
            .schema
            .fields()
            .iter()
            .map(|field| self.table.column(field.name())?.shape.as_ref()?.srid)
            .collect_vec();
        let ends = srid::of_expr(shape, &self.schema, &srids).zip(srid::of_expr(
            expr,
            &self.schema,
            &srids,
        ));
        !ends.is_some_and(|(from, to)| {
            Transform::new(from, to).is_ok_and(|transform| transform.is_as_in_first_release())
        })
    }
}

impl Input {
    /// An expression in this input's columns, as input 0 at the site of a branch.
    pub fn translate(&self, expr: &Expr, branch: &Branch) -> Option<SiteExpr> {
        branch.translate(&self.in_branch(expr, branch).ok()?)
    }

    /// Whether the sites of all branches can evaluate it.
    pub fn evaluates(&self, expr: &Expr) -> bool {
        self.is_remote()
            && self
                .branches()
                .iter()
                .all(|branch| self.translate(expr, branch).is_some())
    }
}

/// The numbering of one request: shipped probes are input 0 if there are any, and tables follow.
pub struct RequestScope<'a> {
    pub inputs: &'a Inputs,
    /// The input whose values are shipped, and those of its expressions that are so far.
    pub probes: Option<(usize, Vec<Expr>)>,
    pub tables: Vec<(usize, &'a Branch)>,
}

impl<'a> RequestScope<'a> {
    /// The scope of each request that reading `tables` takes: one for each branch of a union.
    pub(crate) fn all(
        inputs: &'a Inputs,
        probes: Option<usize>,
        tables: Set,
    ) -> impl Iterator<Item = Self> {
        let branches = |table: usize| {
            inputs[table]
                .branches()
                .iter()
                .map(move |branch| (table, branch))
        };
        tables
            .iter()
            .map(branches)
            .multi_cartesian_product()
            .map(move |tables| Self {
                inputs,
                probes: probes.map(|input| (input, Vec::new())),
                tables,
            })
    }

    /// Whether each of those requests can hold `expr`.
    pub(crate) fn all_translate(
        inputs: &'a Inputs,
        probes: Option<usize>,
        tables: Set,
        expr: &Expr,
    ) -> bool {
        Self::all(inputs, probes, tables).all(|mut scope| scope.translate(expr).is_some())
    }

    pub fn number(&self, input: usize) -> Option<u32> {
        let position = self.tables.iter().position(|(table, _)| *table == input)?;
        Some(position as u32 + u32::from(self.probes.is_some()))
    }

    pub fn probe_name(position: usize) -> String {
        format!("p{position}")
    }

    pub fn translate(&mut self, expr: &Expr) -> Option<SiteExpr> {
        let (inputs, site) = (self.inputs, &self.tables.first()?.1.table);
        let leaf = &mut |expr: &Expr| {
            let input = inputs.of(expr).only()?;
            if let Some((_, branch)) = self.tables.iter().find(|(table, _)| *table == input) {
                return Some(
                    inputs[input]
                        .translate(expr, branch)?
                        .on_input(self.number(input)?),
                );
            }
            let (_, shipped) = self
                .probes
                .as_mut()
                .filter(|(probes, _)| *probes == input)?;
            if !is_carried(&expr.get_type(inputs.schema()).ok()?)
                || inputs[input].restriction(expr).applies()
            {
                return None;
            }
            let position = intern(shipped, expr.clone());
            Some(SiteExpr::column(0, Self::probe_name(position)))
        };
        Translation {
            site,
            schema: inputs.schema(),
            leaf,
        }
        .of(expr)
    }
}

/// A value that the protocol has no form for goes as its text.
fn literal(value: &ArrayRef, has_library: bool) -> Option<SiteExpr> {
    if is_carried(value.data_type())
        || value.data_type().is_integer()
        || value.data_type().is_null()
    {
        return Value::from_array(value, 0).map(SiteExpr::Literal);
    }
    let (of, zone) = (Type::of(value.data_type()), Zone::utc());
    let text = Call::cast(&of, &Type::Text, zone)
        .ok()
        .filter(|_| has_library && of.data_type() == *value.data_type())?;
    let text = Value::from_array(&text.evaluate(std::slice::from_ref(value), 1).ok()?, 0)?;
    Some(SiteExpr::Call(
        Call::cast(&Type::Text, &of, zone).ok()?.into(),
        vec![SiteExpr::Literal(text)],
    ))
}

fn comparison(operator: Operator) -> Option<Comparison> {
    Some(match operator {
        Operator::Eq => Comparison::Eq,
        Operator::NotEq => Comparison::NotEq,
        Operator::Lt => Comparison::Lt,
        Operator::LtEq => Comparison::LtEq,
        Operator::Gt => Comparison::Gt,
        Operator::GtEq => Comparison::GtEq,
        _ => return None,
    })
}

/// Whether a site can reply with a column of this type.
pub(crate) fn is_returned(data_type: &DataType) -> bool {
    is_carried(data_type) || matches!(*data_type, INTERVAL | DataType::Time64(_))
}

/// Whether a site takes a column of this type.
fn is_carried(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(
        data_type,
        Boolean
            | Int16
            | Int32
            | Int64
            | Float32
            | Float64
            | Decimal128(..)
            | Utf8
            | Binary
            | LargeBinary
            | BinaryView
            | Date32
            | Timestamp(arrow::datatypes::TimeUnit::Microsecond, _)
    )
}

/// Whether a cast is one that a site makes by itself where it compares or adds numbers.
fn widens(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Int8 | Int16 | Int32 | Int64, Int64 | Float64)
        | (Int8 | Int16, Int32)
        | (Float32, Float64) => true,
        (Int8 | Int16 | Int32 | Int64, Decimal128(precision, scale)) => {
            i16::from(*precision) - i16::from(*scale) >= 19 && *scale >= 0
        }
        (Decimal128(p, s), Decimal128(precision, scale)) => {
            scale >= s && i16::from(*precision) - i16::from(*scale) >= i16::from(*p) - i16::from(*s)
        }
        _ => from == to || from.is_string() && to.is_string(),
    }
}
