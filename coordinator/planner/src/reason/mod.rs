//! The reasoning step: what spatial conditions amount to, and what they imply.
//!
//! A relation is a set of matrices, so the rewrites are operations on sets. Each is a
//! [`Technique`] that can be switched off, and has its file or function here.

mod compose;
mod constants;
mod imply;
mod measures;
mod related;
mod simplify;
mod srids;
mod tighten;

use datafusion::common::Result;
use datafusion::logical_expr::Expr;

pub(crate) use related::Related;

use crate::graph::Inputs;
use crate::settings::{Settings, Technique};

pub(crate) struct Reasoner<'a> {
    pub(crate) inputs: &'a Inputs,
    pub(crate) settings: &'a Settings,
}

impl Reasoner<'_> {
    /// Conditions on boxes that follow from `conjuncts`. `None` if they contradict each other.
    pub(crate) fn derive(&self, conjuncts: &[Expr]) -> Result<Option<Vec<Expr>>> {
        let composed = match self.settings.allows(Technique::ComposeRelations) {
            true => self.compose(conjuncts),
            false => Some(Vec::new()),
        };
        let Some(mut derived) = composed else {
            return Ok(None);
        };
        for conjunct in conjuncts {
            derived.extend(self.implied(conjunct)?);
        }
        Ok(Some(derived))
    }
}
