//! The closed set of expressions that a site evaluates. Sites receive these, never SQL.

use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use itertools::Itertools;

use super::Value;
use crate::function::Call;
use crate::relation::Predicate;
use crate::types::numeric::Numeric;
use crate::types::order;

/// Text compares by bytes, floats in their total order but that
/// -0 equals 0, and NULL follows SQL's three-valued logic.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// Input 0 is the table of a selection, or the probes of a refinement; its joins follow.
    Column {
        input: u32,
        name: String,
    },
    Literal(Value),
    /// Numbers of different types are widened first.
    Compare(Comparison, Box<Expr>, Box<Expr>),
    In(Box<Expr>, ArrayRef),
    Like {
        value: Box<Expr>,
        pattern: String,
        ignore_case: bool,
    },
    IsNull(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    /// Conditions and results by turns, and last the result if none is true.
    Case(Vec<Expr>),
    Coalesce(Vec<Expr>),
    /// A function by its name, as every agent takes it. The agent makes a [`Expr::Call`] of it.
    Function(String, Vec<Expr>),
    Call(Arc<Call>, Vec<Expr>),
    Relate(Predicate, Box<Expr>, Box<Expr>),
    /// The oid of that input's row, as UInt64. For shipped probes, their position.
    Oid(u32),
    /// A shape's box, which may be rounded outward.
    Bbox(Box<Expr>),
    /// About the bytes of a shape's EWKB, as UInt32.
    Size(Box<Expr>),
    /// A rectangle in a shape's interior, or an empty one.
    InnerBox(Box<Expr>),
    /// The text of a `numeric` column, which would otherwise come as a float.
    Exact(Box<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
}

impl Comparison {
    /// The same test with its sides swapped.
    #[must_use]
    pub fn converse(self) -> Self {
        match self {
            Self::Eq | Self::NotEq => self,
            Self::Lt => Self::Gt,
            Self::LtEq => Self::GtEq,
            Self::Gt => Self::Lt,
            Self::GtEq => Self::LtEq,
        }
    }
}

/// The operands of an expression, borrowed as the expression is.
macro_rules! operands {
    ($expr:expr, $iter:ident) => {
        match $expr {
            Expr::Column { .. } | Expr::Literal(_) | Expr::Oid(_) => Vec::new(),
            Expr::Compare(_, left, right) | Expr::Relate(_, left, right) => vec![left, right],
            Expr::In(value, _)
            | Expr::Like { value, .. }
            | Expr::IsNull(value)
            | Expr::Not(value)
            | Expr::Bbox(value)
            | Expr::Size(value)
            | Expr::InnerBox(value)
            | Expr::Exact(value) => vec![value],
            Expr::And(list)
            | Expr::Or(list)
            | Expr::Case(list)
            | Expr::Coalesce(list)
            | Expr::Function(_, list)
            | Expr::Call(_, list) => list.$iter().collect(),
        }
    };
}

impl Expr {
    pub fn column(input: u32, name: impl Into<String>) -> Self {
        let name = name.into();
        Self::Column { input, name }
    }

    /// The conjunction of some conditions; `None` of none.
    pub fn all(conditions: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut conditions: Vec<_> = conditions.into_iter().collect();
        match conditions.len() {
            0 | 1 => conditions.pop(),
            _ => Some(Self::And(conditions)),
        }
    }

    /// The terms of nested ANDs.
    pub fn conjuncts(&self) -> Vec<&Self> {
        match self {
            Self::And(terms) => terms.iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }

    /// If it compares an [`Expr::Exact`] column with a constant: the column, and how with what.
    pub fn exact_comparison(&self) -> Option<(&Self, Comparison, Numeric)> {
        let Self::Compare(comparison, left, right) = self else {
            return None;
        };
        match (&**left, &**right) {
            (Self::Call(call, arguments), Self::Literal(Value::Bytes(key)))
                if call.function.name == "sort_key" =>
            {
                match &arguments[..] {
                    [Self::Exact(column)] => {
                        Some((column, *comparison, order::numeric_of_key(key)?))
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    pub fn operands(&self) -> Vec<&Self> {
        operands!(self, iter)
    }

    pub fn operands_mut(&mut self) -> Vec<&mut Self> {
        operands!(self, iter_mut)
    }

    /// Calls `visit` on this expression and then on all below it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.operands()
            .into_iter()
            .for_each(|operand| operand.walk(visit));
    }

    /// The levels of its tree.
    pub fn depth(&self) -> usize {
        1 + self
            .operands()
            .into_iter()
            .map(Self::depth)
            .max()
            .unwrap_or(0)
    }

    /// The inputs that it reads, ascending.
    pub fn inputs(&self) -> Vec<u32> {
        let mut inputs = Vec::new();
        self.walk(&mut |expr| {
            if let Self::Column { input, .. } | Self::Oid(input) = expr {
                inputs.push(*input);
            }
        });
        inputs.into_iter().sorted().dedup().collect()
    }

    /// An expression over one input, moved to another number.
    #[must_use]
    pub fn on_input(&self, input: u32) -> Self {
        fn renumber(expr: &mut Expr, to: u32) {
            if let Expr::Column { input, .. } | Expr::Oid(input) = expr {
                *input = to;
            }
            expr.operands_mut()
                .into_iter()
                .for_each(|operand| renumber(operand, to));
        }
        let mut moved = self.clone();
        renumber(&mut moved, input);
        moved
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Eq => "=",
            Self::NotEq => "<>",
            Self::Lt => "<",
            Self::LtEq => "<=",
            Self::Gt => ">",
            Self::GtEq => ">=",
        })
    }
}

/// As `EXPLAIN` shows it. Columns of later inputs carry their number, as in `#1.geom`.
impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const LONGEST_LIST_SHOWN: usize = 8;
        match self {
            Self::Column { input: 0, name } => f.write_str(name),
            Self::Column { input, name } => write!(f, "#{input}.{name}"),
            Self::Literal(value) => value.fmt(f),
            Self::Compare(comparison, left, right) => write!(f, "{left} {comparison} {right}"),
            Self::In(value, list) if list.len() > LONGEST_LIST_SHOWN => {
                write!(f, "{value} IN <{} values>", list.len())
            }
            Self::In(value, list) => {
                let values = (0..list.len()).filter_map(|row| Value::from_array(list, row));
                write!(f, "{value} IN ({})", values.format(", "))
            }
            Self::Like {
                value,
                pattern,
                ignore_case,
            } => {
                let operator = if *ignore_case { "ILIKE" } else { "LIKE" };
                write!(f, "{value} {operator} {}", Value::Text(pattern.clone()))
            }
            Self::IsNull(value) => write!(f, "{value} IS NULL"),
            Self::And(terms) if terms.is_empty() => f.write_str("true"),
            Self::Or(terms) if terms.is_empty() => f.write_str("false"),
            Self::And(terms) => terms.iter().format(" AND ").fmt(f),
            Self::Or(terms) => write!(f, "({})", terms.iter().format(" OR ")),
            Self::Not(value) => write!(f, "NOT ({value})"),
            Self::Function(name, arguments) => {
                write!(f, "{name}({})", arguments.iter().format(", "))
            }
            Self::Call(call, arguments) => f.write_str(&call.write(arguments)),
            Self::Case(parts) => {
                f.write_str("CASE")?;
                for part in parts.chunks(2) {
                    match part {
                        [condition, result] => write!(f, " WHEN {condition} THEN {result}")?,
                        _ => write!(f, " ELSE {}", part.iter().format(""))?,
                    }
                }
                f.write_str(" END")
            }
            Self::Coalesce(values) => write!(f, "coalesce({})", values.iter().format(", ")),
            Self::Exact(column) => column.fmt(f),
            Self::Relate(predicate, a, b) => write!(f, "{predicate}({a}, {b})"),
            Self::Oid(0) => f.write_str("oid"),
            Self::Oid(input) => write!(f, "#{input}.oid"),
            Self::Bbox(shape) => write!(f, "box({shape})"),
            Self::Size(shape) => write!(f, "size({shape})"),
            Self::InnerBox(shape) => write!(f, "inner_box({shape})"),
        }
    }
}
