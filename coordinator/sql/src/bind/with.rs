//! `WITH` queries. One is copied to each use, so that its conditions can reach the sites, unless two
//! copies could give different rows.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, RecursiveQuery};
use datafusion::sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier, TableFactor};
use geofed_logical::restriction::Restriction;
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::from::scan;
use super::relation::Relation;
use super::set_operation::branch;
use super::typed::Typing;
use super::{Binder, unsupported};
use crate::plan::{checked, outer_references};
use crate::syntax::normalized;
use crate::walk::{Visitor, walk};

pub(super) struct Cte {
    name: String,
    relation: Relation,
    uses: usize,
}

impl Binder<'_> {
    pub(super) fn cte(&mut self, name: &str) -> Option<Relation> {
        let found = self.ctes.iter_mut().rfind(|cte| cte.name == name)?;
        found.uses += 1;
        Some(found.relation.clone())
    }

    pub(super) fn define_ctes(&mut self, query: &ast::Query) -> Result<()> {
        let outer = self.ctes.len();
        for (with, cte) in query
            .with
            .iter()
            .flat_map(|with| with.cte_tables.iter().map(move |cte| (with, cte)))
        {
            let name = normalized(&cte.alias.name);
            if self.ctes[outer..].iter().any(|known| known.name == name) {
                return Err(self.at(
                    cte.alias.name.span,
                    SqlState::DUPLICATE_ALIAS.error(format!("WITH query {name} is defined twice")),
                ));
            }
            let mut relation = if with.recursive && uses(&cte.query, &name) > 0 {
                self.recursion(cte, &name)?
            } else {
                self.query(&cte.query)?
            };
            relation.rename(&name, &cte.alias.columns)?;
            if is_volatile(&relation.plan) && uses(query, &name) > 1 {
                relation = self
                    .materialized(relation)
                    .map_err(|error| self.at(cte.alias.name.span, error))?;
            }
            self.ctes.push(Cte {
                name,
                relation,
                uses: 0,
            });
        }
        Ok(())
    }

    /// Makes one array of the rows, in a subquery that runs once, ahead of the query.
    fn materialized(
        &mut self,
        Relation {
            plan,
            fields,
            order,
            ..
        }: Relation,
    ) -> Result<Relation> {
        if !outer_references(&plan).is_empty() || Restriction::of_plan(&plan).applies() {
            return Err(unsupported(
                "using a WITH query twice that has a function such as random() and reads an outer query or guarded data",
            ));
        }
        let row = self.record(fields.clone())?;
        let rows = self.collected(plan, row, order)?;
        let (plan, row) = self.elements(rows)?;
        let mut columns = self.fields_of(&row)?;
        columns
            .iter_mut()
            .zip(fields)
            .for_each(|(column, own)| column.value.typing = own.value.typing);
        self.project(plan, columns)
    }

    fn recursion(&mut self, cte: &ast::Cte, name: &str) -> Result<Relation> {
        let query = &*cte.query;
        let (
            SetExpr::SetOperation {
                left,
                op: SetOperator::Union,
                set_quantifier,
                right,
            },
            None,
            None,
            None,
        ) = (
            &*query.body,
            &query.order_by,
            &query.limit_clause,
            &query.with,
        )
        else {
            return Err(self.at(
                cte.alias.name.span,
                SqlState::SYNTAX_ERROR.error(format!(
                    "recursive query {name} must be a UNION, with no WITH, ORDER BY or LIMIT"
                )),
            ));
        };
        let mut start = self.body(left)?;
        start.rename(name, &cte.alias.columns)?;
        let (table, names) = (
            self.names.fresh(name),
            start
                .fields
                .iter()
                .map(|field| self.names.fresh(&field.name))
                .collect_vec(),
        );
        let labels = start
            .fields
            .iter()
            .map(|field| field.name.clone())
            .collect_vec();
        let unknowing = |typing: &Typing| Typing {
            client: typing.client.clone().filter(|client| !client.is_decimal()),
            ..typing.of.clone().into()
        };
        let mut typings = start
            .fields
            .iter()
            .map(|field| unknowing(&field.value.typing))
            .collect_vec();
        // The step may widen the types. It is then bound again, with those.
        for _ in 0..3 {
            let columns = names
                .iter()
                .zip(&typings)
                .map(|(name, typing)| Field::new(name, typing.of.data_type(), true));
            let work = CteWorkTable::new(&table, Arc::new(Schema::new(columns.collect_vec())));
            let work = scan(
                datafusion::common::TableReference::bare(&*table),
                provider_as_source(Arc::new(work)),
            )?;
            self.ctes.push(Cte {
                name: name.to_owned(),
                relation: Relation::over(work, labels.iter().cloned().zip(typings.clone())),
                uses: 0,
            });
            let step = self.body(right);
            let (uses, step) = (self.ctes.pop().map_or(0, |own| own.uses), step?);
            if uses > 1 {
                return Err(SqlState::SYNTAX_ERROR
                    .error(format!("recursive query {name} may name itself only once")));
            }
            let ([first, next], common) = self.aligned(&start, &step, "UNION")?;
            if common.iter().zip(&typings).all(|(a, b)| a.of == b.of) {
                let (first, next) = (
                    branch(start.plan, first, &names)?,
                    branch(step.plan, next, &names)?,
                );
                let plan = checked(RecursiveQuery::try_new(
                    table,
                    first.into(),
                    next.into(),
                    *set_quantifier != SetQuantifier::All,
                ))?;
                return Ok(Relation::over(
                    LogicalPlan::RecursiveQuery(plan),
                    labels.into_iter().zip(common.iter().map(unknowing)),
                ));
            }
            typings = common.iter().map(unknowing).collect();
        }
        Err(SqlState::DATATYPE_MISMATCH.error(format!(
            "the columns of recursive query {name} change their types at each step"
        )))
    }
}

pub(super) fn is_volatile(plan: &LogicalPlan) -> bool {
    let mut is_volatile = false;
    let _never_fails = plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            is_volatile |= expr.is_volatile();
            Ok(TreeNodeRecursion::Continue)
        })
    });
    is_volatile
}

/// How often a query has a table of this name.
fn uses(query: &ast::Query, name: &str) -> usize {
    struct Uses<'a>(&'a str, usize);
    impl Visitor for Uses<'_> {
        fn enter_table(&mut self, table: &mut TableFactor) -> Result<()> {
            if let TableFactor::Table {
                name, args: None, ..
            } = table
                && let [only] = &name.0[..]
            {
                self.1 += usize::from(
                    only.as_ident()
                        .is_some_and(|only| normalized(only) == self.0),
                );
            }
            Ok(())
        }
    }
    let mut uses = Uses(name, 0);
    let _never_fails = walk(&mut query.clone(), &mut uses);
    uses.1
}
