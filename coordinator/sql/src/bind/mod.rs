//! Takes a syntax tree and its tables, and gives a typed plan, by PostgreSQL's rules for names and types.
//!
//! Each expression becomes a [`Typed`]: calls of the library's functions, joined by DataFusion's
//! comparisons and connectives. Each query becomes a [`Relation`]. Subqueries stay in the plan, with
//! their references to the queries around them.

mod aggregate;
mod assign;
mod call;
mod coerce;
mod collation;
mod compare;
mod conditional;
mod expr;
mod first_release;
mod fold;
mod from;
mod group;
mod join;
mod long_sum;
mod query;
mod record;
mod relation;
mod scope;
mod select;
mod set_operation;
mod sets;
mod special;
mod subquery;
mod system;
mod typed;
mod window;
mod with;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, NamedWindowDefinition};
use datafusion::sql::sqlparser::tokenizer::Span;
use geofed_logical::interchange::import;
use geofed_shared::types::time::{Timestamp, Zone};
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result};
use geofed_system::Database;

use self::aggregate::{Aggregation, PendingAggregate};
pub use self::assign::Destination;
use self::relation::Relation;
use self::scope::{Field, Scope};
use self::typed::Typed;
pub use self::typed::{Origin, Typing};
use self::with::Cte;
use crate::diagnose::located;
use crate::plan::{self, Names, checked};
use crate::relations::Vocabulary;
use crate::{Session, Statement, Tables, decorrelate};

/// What a query's meaning depends on, beside its text and its tables.
pub struct Environment<'a> {
    pub database: Arc<Database>,
    pub now: Timestamp,
    pub parameters: Parameters<'a>,
}

#[derive(Clone, Copy)]
pub enum Parameters<'a> {
    Values(&'a [Parameter]),
    /// The query is only described. Types that are `Unknown` or left out are inferred.
    Types(&'a [Type]),
}

impl Environment<'_> {
    fn only_describes(&self) -> bool {
        matches!(self.parameters, Parameters::Types(_))
    }

    fn zone(&self) -> &Zone {
        &self.database.settings.zone
    }
}

#[derive(Clone, Debug)]
pub struct Parameter(Typed);

impl Parameter {
    pub fn new(value: Datum, of: Type) -> Result<Self> {
        let of = coerce::with_own_dimensions(&of, &value);
        Typed::constant(value, of).map(Self)
    }

    /// Text and NULL take the type that their place in the query needs, as literals do.
    pub fn from_arrow(value: &ScalarValue) -> Result<Self> {
        let given = value.data_type();
        let own = checked(ScalarValue::try_from_array(
            &import(&checked(value.to_array())?)?,
            0,
        ))?;
        let (own, of) = match (own, Type::of(&given)) {
            (ScalarValue::Int64(Some(small)), _) if let Ok(small) = i32::try_from(small) => {
                (small.into(), Type::Int4)
            }
            (own, Type::Text) => (own, Type::Unknown),
            other => other,
        };
        Ok(Self(Typed::scalar(own, of).with_client_type(Some(given))))
    }
}

/// A query whose plan has one column for each of `columns`, and no correlation.
pub struct Bound {
    pub plan: LogicalPlan,
    pub columns: Vec<(String, Typing)>,
    /// The inferred types of `$1` and on, if no values were given.
    pub parameters: Vec<Type>,
}

pub(crate) struct Binder<'a> {
    sql: &'a str,
    session: &'a Session,
    state: &'a SessionState,
    vocabulary: &'a Vocabulary,
    tables: &'a Tables,
    environment: &'a Environment<'a>,
    /// The `SELECT`s around what is being bound, outermost first.
    levels: Vec<Level>,
    ctes: Vec<Cte>,
    names: Names,
    /// The plan's aliases. Each is used once, so that a column means the same in every subquery.
    aliases: HashSet<String>,
    parameters: Vec<Type>,
}

/// The place of an expression, which decides what it may hold.
#[derive(Clone, Copy, PartialEq)]
enum Clause {
    /// The select list, `DISTINCT ON`, `QUALIFY` or `ORDER BY`.
    Select,
    GroupBy,
    Having,
    /// One that takes no aggregates, window functions or sets, by its name.
    Other(&'static str),
}

impl Clause {
    fn name(self) -> &'static str {
        match self {
            Self::Select => "SELECT",
            Self::GroupBy => "GROUP BY",
            Self::Having => "HAVING",
            Self::Other(name) => name,
        }
    }
}

/// One `SELECT` while its expressions are bound. What operators of their own must compute is
/// collected here under new names, and the expressions refer to those.
struct Level {
    scope: Scope,
    clause: Clause,
    /// The select list, whose names the later clauses may use.
    outputs: Vec<Field>,
    named_windows: Vec<NamedWindowDefinition>,
    aggregates: Vec<PendingAggregate>,
    /// Each call of `GROUPING`, with its arguments.
    groupings: Vec<(Expr, Vec<Expr>)>,
    /// Each call of a window function, after the column that it becomes.
    windows: Vec<(Expr, Expr)>,
    /// Likewise each call that returns a set, as an array.
    sets: Vec<(Expr, Expr)>,
    /// The subqueries so far, so that one that is written twice is one expression.
    subqueries: Vec<(ast::Query, Relation)>,
    /// Set while the definition of an aggregate is bound.
    definition: Option<Aggregation>,
}

impl Level {
    fn new(scope: Scope, clause: Clause) -> Self {
        Self {
            scope,
            clause,
            outputs: Vec::new(),
            named_windows: Vec::new(),
            aggregates: Vec::new(),
            groupings: Vec::new(),
            windows: Vec::new(),
            sets: Vec::new(),
            subqueries: Vec::new(),
            definition: None,
        }
    }
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        statement: &'a Statement<'a>,
        state: &'a SessionState,
        tables: &'a Tables,
        environment: &'a Environment<'a>,
    ) -> Self {
        Self {
            sql: statement.sql,
            session: &statement.session,
            state,
            vocabulary: &statement.vocabulary,
            tables,
            environment,
            levels: Vec::new(),
            ctes: Vec::new(),
            names: Names::default(),
            aliases: HashSet::new(),
            parameters: match environment.parameters {
                Parameters::Types(given) => given.to_vec(),
                Parameters::Values(_) => Vec::new(),
            },
        }
    }

    pub(crate) fn bind(mut self, query: &ast::Query) -> Result<Bound> {
        let destination = self.session.destination.as_ref();
        let is_bare = query.with.is_none()
            && query.order_by.is_none()
            && query.limit_clause.is_none()
            && query.fetch.is_none();
        let mut relation = match (&*query.body, destination) {
            (ast::SetExpr::Values(values), Some(Destination::Columns { columns, .. }))
                if is_bare =>
            {
                self.values(values, columns)?
            }
            _ => self.query(query)?,
        };
        relation.fields.retain(|field| {
            field
                .value
                .typing
                .origin
                .is_none_or(|origin| origin.is_listed)
        });
        for field in &mut relation.fields {
            field.value = self.spelt(field.value.clone())?;
        }
        if let Some(destination) = destination {
            self.store(&mut relation, destination)?;
        }
        let columns = relation
            .fields
            .iter()
            .map(|field| (field.name.clone(), field.value.typing.clone()))
            .collect();
        let values = relation.fields.iter().map(|Field { value, .. }| {
            if *value.of() == Type::Bpchar {
                &value.expr
            } else {
                value.held()
            }
            .clone()
        });
        let values = values.enumerate().map(|(at, value)| {
            if plan::referenced(&value).is_some() {
                value
            } else {
                value.alias(format!("column#{at}"))
            }
        });
        let plan = plan::project(relation.plan, values)?;
        Ok(Bound {
            plan: decorrelate::decorrelate(plan, &mut self.names)?,
            columns,
            parameters: self.parameters,
        })
    }

    /// Binds something with `level` as the innermost one, and gives that back.
    fn within<T>(
        &mut self,
        level: Level,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Level)> {
        self.levels.push(level);
        let bound = bind(self);
        let level = self.levels.pop().ok_or_else(no_level)?;
        Ok((bound?, level))
    }

    fn level(&mut self) -> Result<&mut Level> {
        self.levels.last_mut().ok_or_else(no_level)
    }

    fn at(&self, span: Span, error: Error) -> Error {
        located(error, self.sql, span.start)
    }
}

/// Whether `expr` refers to one of `columns`.
fn reads<'e>(expr: &Expr, columns: impl IntoIterator<Item = &'e Expr>) -> bool {
    let mut columns = columns.into_iter().peekable();
    let read = columns
        .peek()
        .map(|_| plan::references_in(expr))
        .unwrap_or_default();
    columns.any(|column| read.contains(column))
}

fn no_level() -> Error {
    Error::internal("an expression stands outside any query")
}

fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::unsupported(format!("{what} is not supported"))
}
