//! Takes a planned step, and gives the operator that runs it.

use async_trait::async_trait;
use geofed_planner::graph::Attribute;
use geofed_planner::step::{Algorithm, Operation};
use geofed_shared::protocol::Cap;
use geofed_shared::{Error, Result};

use crate::context::StepContext;
use crate::filter::{BoxJoin, KeyJoin, NearestJoin, Probe, Scan};
use crate::refine::{CrossJoin, Refinement};
use crate::rows::{TupleStream, Tuples};
use crate::site_join::{self, JoinAtSite};

#[async_trait]
pub(crate) trait Operator<'a>: Send + Sync {
    /// The attributes that the tuples at this position among its inputs must have before it runs.
    fn requires(&self, _position: usize, _tuples: &Tuples) -> Result<Vec<Attribute>> {
        Ok(Vec::new())
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>>;
}

pub(crate) enum Outcome<'a> {
    Tuples(TupleStream<'a>),
    /// A site had more rows of this input than the cap, and sent none.
    Capped(usize, Cap),
}

pub(crate) fn operator<'a>(
    cx: StepContext<'a>,
    operation: Operation<'a>,
) -> Result<Box<dyn Operator<'a> + 'a>> {
    Ok(match operation {
        Operation::Scan(table, cap) => Box::new(Scan::new(cx, table, cap)),
        Operation::Probe(probe) => Box::new(Probe::new(cx, probe)),
        Operation::SiteJoin(join) => site_join::operator(cx, join)?,
        Operation::Join(along, Algorithm::Boxes) => Box::new(BoxJoin::new(cx, along)),
        Operation::Join(along, Algorithm::Keys(keys)) => Box::new(KeyJoin::new(cx, along, &keys)?),
        Operation::Join(along, Algorithm::Nearest(k)) => Box::new(NearestJoin::new(cx, along, k)),
        Operation::Join(along, Algorithm::AtSite) => Box::new(JoinAtSite::new(cx, along, false)),
        Operation::CrossJoin(conditions) => Box::new(CrossJoin::new(cx, &conditions)?),
        Operation::Refine(conditions) => Box::new(Refinement::new(cx, &conditions)?),
    })
}

/// The inputs of an operator that takes `N`.
pub(crate) fn exactly<const N: usize>(inputs: Vec<Tuples>) -> Result<[Tuples; N]> {
    inputs
        .try_into()
        .map_err(|_| Error::internal("a step was run without its inputs"))
}
