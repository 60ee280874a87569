//! The values that the coordinator asks of a site, and the split of an expression into them.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, ExprSchemable};
use geofed_shared::geometry::BOX;

use crate::graph::{FOUND, Inputs, ROW};
use crate::settings::{Settings, Technique};
use geofed_logical::expr::{guards, intern, is_spatial_call, is_strict};
use geofed_logical::function::LibraryFunction;
use geofed_shared::function::Output;

/// A column of one input, or a function of its columns that its sites compute. It is NULL for a
/// padded row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attribute {
    pub input: usize,
    pub expr: Expr,
    pub kind: AttributeKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AttributeKind {
    Value,
    Box,
    Size,
    InnerBox,
}

impl Attribute {
    /// Whether it is a plain column, which no row can make fail.
    pub fn is_column(&self) -> bool {
        self.expr.try_as_col().is_some()
    }

    pub fn data_type(&self, inputs: &Inputs) -> Result<DataType> {
        match self.kind {
            AttributeKind::Value => self.expr.get_type(inputs.schema()),
            AttributeKind::Box | AttributeKind::InnerBox => Ok(BOX),
            AttributeKind::Size => Ok(DataType::UInt32),
        }
    }

    /// Whether it is [`ROW`] or [`FOUND`], which the tuple itself tells.
    pub fn is_identity(&self) -> bool {
        self.expr
            .try_as_col()
            .is_some_and(|column| column.name == ROW || column.name == FOUND)
    }

    /// Whether it is a shape that can be of any size.
    pub fn is_heavy(&self, inputs: &Inputs) -> bool {
        self.kind == AttributeKind::Value
            && inputs.space(&self.expr).is_some()
            && !inputs[self.input].is_point(&self.expr)
    }
}

/// Whether `expr` is a spatial call whose result is lighter than its shapes.
pub fn is_summary(expr: &Expr, result: &DataType) -> bool {
    let is_small = LibraryFunction::properties(expr)
        .is_some_and(|(properties, shapes)| properties.output != Output::Any && !shapes.is_empty());
    is_spatial_call(expr) && (result.is_numeric() || *result == DataType::Boolean || is_small)
}

/// The column that stands for a leaf once an expression is split.
pub fn placeholder(position: usize) -> Column {
    Column::new_unqualified(position.to_string())
}

/// Replaces the outermost parts that `leaf` picks with placeholders for positions in `leaves`.
/// `leaf` is told whether a part is evaluated for some rows only.
pub fn split<L: PartialEq>(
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
    /// Splits `expr` into attributes, which are added to `attributes`, and the rest over their placeholders.
    pub fn split(
        &self,
        expr: &Expr,
        attributes: &mut Vec<Attribute>,
        settings: &Settings,
    ) -> Result<Expr> {
        // A box tells whether a shape is NULL. The alias marks such a shape for the split.
        let null_tests = expr.clone().transform_down(|expr| {
            Ok(match &expr {
                Expr::IsNull(shape) | Expr::IsNotNull(shape)
                    if self.box_attribute(shape).is_some() =>
                {
                    expr.map_children(|shape| Ok(Transformed::yes(shape.alias(FOUND))))?
                }
                _ => Transformed::no(expr),
            })
        });
        split(
            null_tests?.data,
            false,
            attributes,
            &|expr, guarded| match expr {
                Expr::Alias(marked) if marked.name == FOUND => self.box_attribute(&marked.expr),
                Expr::Column(column) => Some(Attribute {
                    input: self.owner(column)?,
                    expr: expr.clone(),
                    kind: AttributeKind::Value,
                }),
                _ => self.computed_attribute(expr, guarded, settings),
            },
        )
    }

    pub fn attributes<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
        settings: &Settings,
    ) -> Result<Vec<Attribute>> {
        let mut attributes = Vec::new();
        for expr in exprs {
            self.split(expr, &mut attributes, settings)?;
        }
        Ok(attributes)
    }

    fn box_attribute(&self, shape: &Expr) -> Option<Attribute> {
        let input = self.owner(shape.try_as_col()?)?;
        self[input].declares(shape, |_| true).then(|| Attribute {
            input,
            expr: shape.clone(),
            kind: AttributeKind::Box,
        })
    }

    /// A function is computed at the site if its result is lighter than its shape, or if the shape
    /// may not leave.
    fn computed_attribute(
        &self,
        expr: &Expr,
        guarded: bool,
        settings: &Settings,
    ) -> Option<Attribute> {
        if !is_spatial_call(expr) || !is_strict(expr, &|_| true) {
            return None;
        }
        let input = self.of(expr).only()?;
        let is_light = is_summary(expr, &expr.get_type(self.schema()).ok()?);
        let must = self[input].restriction(expr).stays_at_site;
        let pushed = self[input].evaluates(expr)
            && (must || is_light && !guarded && settings.fire(Technique::PushFunctions));
        pushed.then(|| Attribute {
            input,
            expr: expr.clone(),
            kind: AttributeKind::Value,
        })
    }
}
