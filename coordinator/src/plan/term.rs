//! The values that the coordinator asks of a site, and the split of an expression into them.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, ExprSchemable};
use geofed_shared::geometry::BOX;

use super::expressions::{guards, intern, is_spatial_call, is_strict};
use super::graph::{FOUND, Inputs, ROW};
use crate::engine::{Settings, Technique};
use crate::sql::functions::SpatialFunction;

/// Functions whose result is small, although it is a shape or text.
const SUMMARIES: [&str; 5] = [
    "st_centroid",
    "st_pointonsurface",
    "st_envelope",
    "st_geometrytype",
    "geometrytype",
];

/// A column of one input, or a function of its columns that its sites compute. It is NULL for a
/// padded row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Term {
    pub(crate) input: usize,
    pub(crate) expr: Expr,
    pub(crate) facet: Facet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Facet {
    Value,
    Box,
    Size,
    InnerBox,
}

impl Term {
    pub(crate) fn data_type(&self, inputs: &Inputs) -> Result<DataType> {
        match self.facet {
            Facet::Value => self.expr.get_type(inputs.schema()),
            Facet::Box | Facet::InnerBox => Ok(BOX),
            Facet::Size => Ok(DataType::UInt32),
        }
    }

    /// Whether it is [`ROW`] or [`FOUND`], which the tuple itself tells.
    pub(crate) fn is_identity(&self) -> bool {
        self.expr
            .try_as_col()
            .is_some_and(|column| column.name == ROW || column.name == FOUND)
    }

    /// Whether it is a shape that can be of any size.
    pub(crate) fn is_heavy(&self, inputs: &Inputs) -> bool {
        self.facet == Facet::Value
            && inputs.space(&self.expr).is_some()
            && !inputs[self.input].is_point(&self.expr)
    }
}

/// Whether `expr` is a spatial call whose result is lighter than its shapes.
pub(crate) fn is_summary(expr: &Expr, result: &DataType) -> bool {
    let is_listed =
        SpatialFunction::of(expr).is_some_and(|(function, _)| SUMMARIES.contains(&function.name));
    is_spatial_call(expr) && (result.is_numeric() || *result == DataType::Boolean || is_listed)
}

/// The column that stands for a leaf once an expression is split.
pub(crate) fn placeholder(position: usize) -> Column {
    Column::new_unqualified(position.to_string())
}

/// Replaces the outermost parts that `leaf` picks with placeholders for positions in `leaves`.
/// `leaf` is told whether a part is evaluated for some rows only.
pub(crate) fn split<L: PartialEq>(
    expr: Expr,
    guarded: bool,
    leaves: &mut Vec<L>,
    leaf: &impl Fn(&Expr, bool) -> Option<L>,
) -> Result<Expr> {
    if let Some(found) = leaf(&expr, guarded) {
        let position = intern(leaves, found);
        return Ok(Expr::Column(placeholder(position)));
    }
    let guarded = guarded || guards(&expr);
    Ok(expr
        .map_children(|child| split(child, guarded, leaves, leaf).map(Transformed::yes))?
        .data)
}

impl Inputs {
    /// Splits `expr` into terms, which are added to `terms`, and the rest over their placeholders.
    pub(crate) fn split(
        &self,
        expr: &Expr,
        terms: &mut Vec<Term>,
        settings: &Settings,
    ) -> Result<Expr> {
        // A box tells whether a shape is NULL. The alias marks such a shape for the split.
        let null_tests = expr.clone().transform_down(|expr| {
            Ok(match &expr {
                Expr::IsNull(shape) | Expr::IsNotNull(shape)
                    if self.boxed_term(shape).is_some() =>
                {
                    expr.map_children(|shape| Ok(Transformed::yes(shape.alias(FOUND))))?
                }
                _ => Transformed::no(expr),
            })
        });
        split(
            null_tests?.data,
            false,
            terms,
            &|expr, guarded| match expr {
                Expr::Alias(marked) if marked.name == FOUND => self.boxed_term(&marked.expr),
                Expr::Column(column) => Some(Term {
                    input: self.owner(column)?,
                    expr: expr.clone(),
                    facet: Facet::Value,
                }),
                _ => self.computed_term(expr, guarded, settings),
            },
        )
    }

    pub(crate) fn terms<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
        settings: &Settings,
    ) -> Result<Vec<Term>> {
        let mut terms = Vec::new();
        for expr in exprs {
            self.split(expr, &mut terms, settings)?;
        }
        Ok(terms)
    }

    fn boxed_term(&self, shape: &Expr) -> Option<Term> {
        let input = self.owner(shape.try_as_col()?)?;
        self[input].declares(shape, |_| true).then(|| Term {
            input,
            expr: shape.clone(),
            facet: Facet::Box,
        })
    }

    /// A function is computed at the site if its result is lighter than its shape, or if the shape
    /// may not leave.
    fn computed_term(&self, expr: &Expr, guarded: bool, settings: &Settings) -> Option<Term> {
        if !is_spatial_call(expr) || !is_strict(expr, &|_| true) {
            return None;
        }
        let input = self.of(expr).only()?;
        let is_light = is_summary(expr, &expr.get_type(self.schema()).ok()?);
        let must = self[input].restriction(expr).stays_at_site;
        let pushed = self[input].evaluates(expr)
            && (must || is_light && !guarded && settings.fire(Technique::PushFunctions));
        pushed.then(|| Term {
            input,
            expr: expr.clone(),
            facet: Facet::Value,
        })
    }
}
