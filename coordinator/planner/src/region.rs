//! A query graph as a node of DataFusion's plan.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::graph::Graph;
use crate::slice::Slice;
use crate::venue::Venue;

#[derive(Clone)]
pub struct Region {
    pub graph: Arc<Graph>,
    /// One for each local input, in their order.
    pub children: Vec<LogicalPlan>,
    pub schema: DFSchemaRef,
    /// Empty if it runs whole.
    pub slices: Vec<Slice>,
    pub venue: Venue,
}

impl Region {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }

    /// The same for all copies of a region, and for no other region of the query.
    pub fn identity(&self) -> usize {
        Arc::as_ptr(&self.graph).addr()
    }
}

impl UserDefinedLogicalNodeCore for Region {
    fn name(&self) -> &str {
        "Federated"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.children.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, children: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            children,
            ..self.clone()
        })
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_for_explain(f)
    }
}

impl PartialEq for Region {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Region {}

impl PartialOrd for Region {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for Region {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
