//! A plan for one conjunction: a tree of nodes, each of which gives tuples.

use std::sync::Arc;

use super::size::Size;
use crate::cost::{Cost, Placement};
use crate::graph::Set;
use crate::settings::JoinMethod;

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) op: Op,
    pub(crate) inputs: Set,
    /// The conditions that hold exactly for its tuples. Any other over its inputs is still pending.
    pub(crate) applied: Set,
    /// The inputs whose boxes, and whose shapes or keys, the coordinator will hold by then.
    pub(crate) boxes: Set,
    pub(crate) values: Set,
    pub(super) size: Size,
    /// Of this node and all below it.
    pub(crate) cost: Cost,
}

/// An edge, and the side of it that a join starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EdgeFrom {
    pub(crate) condition: usize,
    pub(crate) from: usize,
}

#[derive(Clone)]
pub(crate) enum Op {
    /// Tuples that execution has already, by their position.
    Intermediate(usize),
    Site(SiteRead),
    /// The filter: boxes go to the site of the edge's other side, and its candidates come back.
    Probe(Arc<Node>, EdgeFrom),
    /// Joins two sets of tuples along an edge.
    Join(Arc<Node>, Arc<Node>, EdgeFrom, JoinMethod),
    /// Pairs all tuples with all, and applies the pending conditions as it goes.
    Cross(Arc<Node>, Arc<Node>, Placements),
    /// Applies pending conditions. Execution places them again, by their true sizes.
    Refine(Arc<Node>, Placements),
}

/// Conditions, and where each is expected to be tested.
pub(crate) type Placements = Vec<(usize, Placement)>;

/// One request in which a site scans a table that is not read yet, or joins several of them with
/// each other and with probes.
#[derive(Clone)]
pub(crate) struct SiteRead {
    /// Tuples, and the input of theirs whose shapes or keys go to the site.
    pub(crate) probes: Option<(Arc<Node>, usize)>,
    /// In the order of their joins. Only a first table with no probes has no edge.
    pub(crate) tables: Vec<(usize, Option<EdgeFrom>)>,
    /// The conditions that the site applies, those edges among them.
    pub(crate) applies: Set,
    /// Only whether a probe has a match is asked.
    pub(crate) is_semi_join: bool,
    /// The reply is the region's output, and is passed on as it comes.
    pub(crate) is_output: bool,
    /// Without the attributes that come with oids.
    pub(crate) reply_bytes: f64,
}

impl EdgeFrom {
    /// The same edge from its other side.
    pub(crate) fn back(self) -> Self {
        Self {
            from: 1 - self.from,
            ..self
        }
    }
}

impl SiteRead {
    pub(crate) fn inputs(&self) -> Set {
        self.tables.iter().map(|(input, _)| *input).collect()
    }

    pub(crate) fn probe_input(&self) -> Option<usize> {
        self.probes.as_ref().map(|(_, input)| *input)
    }

    /// Whether it is more than the scan of one table.
    pub(crate) fn joins(&self) -> bool {
        self.tables.iter().any(|(_, along)| along.is_some())
    }
}

impl Node {
    /// The estimated number of its tuples.
    pub(crate) fn tuples(&self) -> f64 {
        self.size.tuples()
    }

    /// The estimated number of an input's rows that are in some tuple.
    pub(crate) fn distinct(&self, input: usize) -> f64 {
        self.size.distinct(input)
    }

    pub(crate) fn children(&self) -> Vec<&Node> {
        match &self.op {
            Op::Intermediate(_) => Vec::new(),
            Op::Site(read) => read.probes.iter().map(|(from, _)| &**from).collect(),
            Op::Probe(from, _) | Op::Refine(from, _) => vec![from],
            Op::Join(left, right, ..) | Op::Cross(left, right, _) => vec![left, right],
        }
    }

    /// The inputs that it is the first to read.
    pub(crate) fn new_inputs(&self) -> Set {
        self.inputs - self.children().iter().map(|child| child.inputs).collect()
    }

    /// This node and all below it that are still to run, children first.
    pub(crate) fn pending(&self) -> Vec<&Node> {
        let below = self.children().into_iter().flat_map(Node::pending);
        below
            .chain(self.intermediate().is_none().then_some(self))
            .collect()
    }

    pub(crate) fn intermediate(&self) -> Option<usize> {
        match self.op {
            Op::Intermediate(position) => Some(position),
            _ => None,
        }
    }
}
