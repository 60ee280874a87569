//! A plan for one body: a tree of steps, each of which gives tuples.

use std::sync::Arc;

use super::cost::{Cost, Placement};
use crate::engine::JoinMethod;
use crate::plan::set::Set;

#[derive(Clone)]
pub(crate) struct Step {
    pub(crate) op: Op,
    pub(crate) inputs: Set,
    /// The conditions that hold exactly for its tuples. Any other over its inputs is still pending.
    pub(crate) done: Set,
    /// The inputs whose boxes, and whose shapes or keys, the coordinator will hold by then.
    pub(crate) boxes: Set,
    pub(crate) values: Set,
    pub(crate) size: Size,
    /// Of this step and all below it.
    pub(crate) cost: Cost,
}

#[derive(Clone)]
pub(crate) struct Size {
    /// Once nothing is pending.
    pub(super) exact: f64,
    /// Of each input in those tuples.
    pub(super) distinct: Arc<[f64]>,
    /// Candidates for each tuple that will stay.
    pub(super) surplus: f64,
}

/// An edge, and the side of it that a step starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Along {
    pub(crate) condition: usize,
    pub(crate) from: usize,
}

#[derive(Clone)]
pub(crate) enum Op {
    /// Tuples that execution has already, by their position.
    Known(usize),
    /// One request to each site of some tables that are not read yet.
    Visit(Visit),
    /// The filter: boxes go to the site of the edge's other side, and its candidates come back.
    Probe(Arc<Step>, Along),
    /// Joins two sets of tuples along an edge.
    Join(Arc<Step>, Arc<Step>, Along, JoinMethod),
    /// Pairs all tuples with all, and applies the pending conditions as it goes.
    Cross(Arc<Step>, Arc<Step>, Placements),
    /// Applies pending conditions. Execution places them again, by their true sizes.
    Refine(Arc<Step>, Placements),
}

/// Conditions, and where each is expected to be tested.
pub(crate) type Placements = Vec<(usize, Placement)>;

#[derive(Clone)]
pub(crate) struct Visit {
    /// Tuples, and the input of theirs whose shapes or keys go to the site.
    pub(crate) probes: Option<(Arc<Step>, usize)>,
    /// In the order of their joins. Only a first table with no probes has no edge.
    pub(crate) tables: Vec<(usize, Option<Along>)>,
    /// The conditions that the site applies, those edges among them.
    pub(crate) applies: Set,
    /// Only whether a probe has a match is asked.
    pub(crate) flags: bool,
    /// The reply is the region's output, and is passed on as it comes.
    pub(crate) delivers: bool,
}

impl Visit {
    pub(crate) fn inputs(&self) -> Set {
        self.tables.iter().map(|(input, _)| *input).collect()
    }
}

impl Size {
    pub(crate) fn tuples(&self) -> f64 {
        self.exact * self.surplus
    }
}

impl Step {
    pub(crate) fn children(&self) -> Vec<&Step> {
        match &self.op {
            Op::Known(_) => Vec::new(),
            Op::Visit(visit) => visit.probes.iter().map(|(from, _)| &**from).collect(),
            Op::Probe(from, _) | Op::Refine(from, _) => vec![from],
            Op::Join(left, right, ..) | Op::Cross(left, right, _) => vec![left, right],
        }
    }

    /// This step and all below it, children first.
    pub(crate) fn all(&self) -> Vec<&Step> {
        self.children()
            .into_iter()
            .flat_map(Step::all)
            .chain([self])
            .collect()
    }

    /// The steps that can run now, and at the same time.
    pub(crate) fn ready(&self) -> Vec<&Step> {
        let is_known = |step: &Step| matches!(step.op, Op::Known(_));
        self.all()
            .into_iter()
            .filter(|step| !is_known(step) && step.children().into_iter().all(is_known))
            .collect()
    }
}
