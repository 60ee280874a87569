//! `simplify_relations`: AND, OR and NOT of relations between the same two shapes are one relation.
//!
//! ```text
//! meet(a, b) AND inside(a, b)          =>  false
//! contains(a, b) OR covered_by(b, a)   =>  encloses(a, b)
//! ```
//!
//! All these terms are NULL together, so merging them is exact in three-valued logic. A relation
//! that is never or always true keeps its NULL test, unless only its truth matters.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::{conjunction, split_binary_owned, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, when};
use geofed_shared::geometry::{Dimension, Space};
use geofed_shared::relation::MatrixSet;

use super::{Reasoner, Related};
use crate::settings::Technique;
use geofed_logical::constant;
use geofed_logical::expr::{any, is_spatial_call};

/// Whether NULL differs from false where a condition stands.
#[derive(Clone, Copy, PartialEq)]
enum Matters {
    Truth,
    Value,
}

enum Simplified {
    Related(Related),
    Other(Expr),
}

impl Reasoner<'_> {
    /// Conjuncts that are true for the same tuples. `None` if they never are.
    pub(crate) fn simplify(&self, conjuncts: Vec<Expr>) -> Result<Option<Vec<Expr>>> {
        let Some(whole) = conjunction(conjuncts) else {
            return Ok(Some(Vec::new()));
        };
        let mut conjuncts = split_conjunction_owned(
            self.finish(self.node(whole, Matters::Truth)?, Matters::Truth)?,
        );
        conjuncts.retain(|conjunct| *conjunct != lit(true));
        Ok(conjuncts
            .iter()
            .all(|conjunct| conjunct.as_literal().is_none())
            .then_some(conjuncts))
    }

    /// An expression of the same value.
    pub(crate) fn simplify_value(&self, expr: Expr) -> Result<Expr> {
        self.finish(self.node(expr, Matters::Value)?, Matters::Value)
    }

    fn node(&self, expr: Expr, matters: Matters) -> Result<Simplified> {
        if !any(&expr, is_spatial_call) {
            return Ok(Simplified::Other(expr));
        }
        let as_distance = || self.distance_as_relation(&expr);
        if let Some(related) =
            Related::of(&expr).or_else(|| (matters == Matters::Truth).then(as_distance)?)
        {
            return Ok(Simplified::Related(related));
        }
        Ok(match expr {
            Expr::Not(inner) => match self.node(*inner, Matters::Value)? {
                Simplified::Related(related)
                    if self.settings.fire(Technique::SimplifyRelations) =>
                {
                    Simplified::Related(Related {
                        predicate: related.predicate.not(),
                        ..related
                    })
                }
                other => Simplified::Other(!self.finish(other, Matters::Value)?),
            },
            Expr::BinaryExpr(ref binary) if matches!(binary.op, Operator::And | Operator::Or) => {
                let operator = binary.op;
                self.connective(split_binary_owned(expr, operator), operator, matters)?
            }
            other => Simplified::Other(
                other
                    .map_children(|child| self.simplify_value(child).map(Transformed::yes))?
                    .data,
            ),
        })
    }

    fn connective(
        &self,
        terms: Vec<Expr>,
        operator: Operator,
        matters: Matters,
    ) -> Result<Simplified> {
        let all = operator == Operator::And;
        let mut merged: Vec<Simplified> = Vec::new();
        for term in terms {
            let term = self.node(term, matters)?;
            if !merged
                .iter_mut()
                .any(|earlier| self.merge(earlier, &term, all))
            {
                merged.push(term);
            }
        }
        if merged.len() == 1 {
            return Ok(merged.remove(0));
        }
        let mut terms = Vec::new();
        for term in merged {
            let term = self.finish(term, matters)?;
            if term == lit(!all) {
                return Ok(Simplified::Other(term));
            }
            terms.extend(Some(term).filter(|term| *term != lit(all)));
        }
        let joined = terms
            .into_iter()
            .reduce(|left, right| binary_expr(left, operator, right));
        Ok(Simplified::Other(joined.unwrap_or_else(|| lit(all))))
    }

    /// Makes `earlier` stand for both terms, if one relation can.
    fn merge(&self, earlier: &mut Simplified, term: &Simplified, all: bool) -> bool {
        let (Simplified::Related(earlier), Simplified::Related(term)) = (earlier, term) else {
            return false;
        };
        match earlier.align(term) {
            Some(predicate) if self.settings.fire(Technique::SimplifyRelations) => {
                let own = earlier.predicate.clone();
                earlier.predicate = if all {
                    own.and(predicate)
                } else {
                    own.or(predicate)
                };
                true
            }
            Some(_) => false,
            None => self
                .merge_by_constants(earlier, term, all)
                .map(|both| *earlier = both)
                .is_some(),
        }
    }

    fn finish(&self, simplified: Simplified, matters: Matters) -> Result<Expr> {
        let related = match simplified {
            Simplified::Related(related) => related,
            Simplified::Other(expr) => return Ok(expr),
        };
        let possible =
            MatrixSet::of_dimensions(self.dimension(&related.a), self.dimension(&related.b));
        let never = related.predicate.may().is_disjoint(&possible);
        let is_constant = never || possible.is_subset(&related.predicate.must());
        // A relation that reasoning has emptied is folded whichever rewrite emptied it.
        if !is_constant
            || !self.settings.fire(Technique::SimplifyRelations)
                && !related.predicate.may().is_empty()
        {
            return Ok(related.into_expr());
        }
        let operands = [related.a, related.b]
            .into_iter()
            .filter(|operand| constant::value(operand).is_none_or(|value| value.is_null()));
        let known = conjunction(operands.map(Expr::is_not_null)).unwrap_or_else(|| lit(true));
        Ok(match matters {
            Matters::Truth if never => lit(false),
            Matters::Truth => known,
            Matters::Value => when(known, lit(!never)).end()?,
        })
    }

    /// The dimension that a column declares.
    fn dimension(&self, expr: &Expr) -> Option<Dimension> {
        let input = &self.inputs[self.inputs.of(expr).only()?];
        // Only points are certain: a line of no length is a point, and so is such a polygon.
        let is_points = input.declares(expr, |shape| shape.dimension == Some(Dimension::Point));
        (is_points && self.inputs.space(expr) == Some(Space::Plane)).then_some(Dimension::Point)
    }
}
