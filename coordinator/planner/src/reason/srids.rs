//! `simplify_constants`: the SRID of a column that declares one is a constant.
//!
//! ```text
//! st_within(st_transform(a, st_srid(b)), b)   =>   st_within(st_transform(a, 4326), b)
//! ```
//!
//! The first operand then reads one input alone, so the condition can be a filter. `st_srid(b)` is NULL
//! where `b` is, so it is replaced only within a call that is NULL there anyway.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, lit};
use geofed_logical::constant::{self, LargeConstant, value_or_failure};
use geofed_logical::expr::{any, is_spatial_call, is_strict};
use geofed_logical::function::LibraryFunction;
use geofed_logical::srid;
use geofed_shared::function::Meaning;
use geofed_shared::geometry::Srid;

use super::Reasoner;
use crate::settings::Technique;

impl Reasoner<'_> {
    pub(crate) fn with_known_srids(&self, expr: Expr) -> Result<Expr> {
        if !any(&expr, |part| self.known_srid(part).is_some()) {
            return Ok(expr);
        }
        let replaced = expr.transform_down(|call| {
            if !is_spatial_call(&call) {
                return Ok(Transformed::no(call));
            }
            let mut columns = Vec::new();
            let known = call.clone().transform_up(|part| {
                if let Some((column, srid)) = self.known_srid(&part) {
                    columns.push(column.clone());
                    return Ok(Transformed::yes(lit(srid.0 as i32)));
                }
                fold(part)
            })?;
            let decides = |column: &Column| is_strict(&known.data, &|other| other == column);
            let holds = !columns.is_empty() && columns.iter().all(decides);
            Ok(
                match holds && self.settings.fire(Technique::SimplifyConstants) {
                    true => known,
                    false => Transformed::no(call),
                },
            )
        });
        Ok(replaced?.data)
    }

    fn known_srid<'e>(&self, expr: &'e Expr) -> Option<(&'e Column, Srid)> {
        let (properties, [shape]) = LibraryFunction::properties(expr)? else {
            return None;
        };
        let column = shape.try_as_col();
        let column = column.filter(|_| properties.meaning == Some(Meaning::Srid))?;
        let input = &self.inputs[self.inputs.owner(column)?];
        Some((column, srid::of_expr(shape, &input.schema, &input.srids)?))
    }
}

fn fold(call: Expr) -> Result<Transformed<Expr>> {
    let is_constant = LibraryFunction::of(&call).is_some_and(|(_, arguments)| {
        arguments.iter().all(|own| constant::value(own).is_some()) && !call.is_volatile_node()
    });
    Ok(match is_constant {
        true => Transformed::yes(LargeConstant::wrap(value_or_failure(&call)?)),
        false => Transformed::no(call),
    })
}
