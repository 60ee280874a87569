//! The one walk over a syntax tree.
//!
//! sqlparser compiles its walk, over a thousand functions, anew for each type of visitor. Passing
//! every visitor through a single type compiles it once.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Query, Select, TableFactor, VisitMut, VisitorMut};
use geofed_shared::{Error, Result};

/// What to do at the nodes of a tree. The first error ends the walk.
pub(crate) trait Visitor {
    fn enter_query(&mut self, _: &mut Query) -> Result<()> {
        Ok(())
    }

    fn leave_query(&mut self) {}

    fn enter_select(&mut self, _: &mut Select) -> Result<()> {
        Ok(())
    }

    fn enter_table(&mut self, _: &mut TableFactor) -> Result<()> {
        Ok(())
    }

    fn leave_expr(&mut self, _: &mut Expr) -> Result<()> {
        Ok(())
    }
}

pub(crate) fn walk(tree: &mut impl VisitMut, visitor: &mut dyn Visitor) -> Result<()> {
    let failed = tree.visit(&mut AnyVisitor(visitor)).break_value();
    failed.map_or(Ok(()), Err)
}

/// Visits each expression after its parts.
pub(crate) fn try_each_expr(
    tree: &mut impl VisitMut,
    visit: impl FnMut(&mut Expr) -> Result<()>,
) -> Result<()> {
    struct Exprs<F>(F);
    impl<F: FnMut(&mut Expr) -> Result<()>> Visitor for Exprs<F> {
        fn leave_expr(&mut self, expr: &mut Expr) -> Result<()> {
            self.0(expr)
        }
    }
    walk(tree, &mut Exprs(visit))
}

pub(crate) fn each_expr(tree: &mut impl VisitMut, mut visit: impl FnMut(&mut Expr)) {
    let _never_fails = try_each_expr(tree, |expr| {
        visit(expr);
        Ok(())
    });
}

/// How many expressions `expr` is made of.
pub(crate) fn size(expr: &mut Expr) -> usize {
    let mut nodes = 0;
    each_expr(expr, |_| nodes += 1);
    nodes
}

struct AnyVisitor<'a>(&'a mut dyn Visitor);

fn flow(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for AnyVisitor<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        flow(self.0.enter_query(query))
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.0.leave_query();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        flow(self.0.enter_select(select))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        flow(self.0.enter_table(table))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(self.0.leave_expr(expr))
    }
}
