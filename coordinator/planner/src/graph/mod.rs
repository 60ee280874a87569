//! The query graph: tables as inputs, joined in phases.
//!
//! A row of the result is a tuple of one row from each input. Inner joins commute, so they share a
//! phase and the search orders them freely. Each outer, anti or nearest-neighbour join is a phase
//! that extends the tuples so far.

mod attribute;
mod conjunction;
mod input;
mod output;
mod set;
mod translate;

use geofed_logical::table::RemoteTable;
use geofed_shared::protocol::SHARE;
use serde::{Deserialize, Serialize};

pub use self::attribute::{Attribute, AttributeKind, is_summary, placeholder, split};
pub use self::conjunction::{Condition, Conjunction, Edge, Operand, Scan, Test};
pub use self::input::{Branch, FOUND, Input, Inputs, ROW, ROW_TYPE, Source};
pub use self::output::{AggregateKind, Limit, PartialAggregate, RegionOutput};
pub use self::set::Set;
pub use self::translate::RequestScope;
pub(crate) use self::translate::is_returned;

#[derive(Clone, Serialize, Deserialize)]
pub struct Graph {
    pub inputs: Inputs,
    pub phases: Vec<Phase>,
    pub output: RegionOutput,
}

impl Graph {
    /// Whether the answer is the union of the answers for any disjoint parts of this input.
    pub fn can_slice(&self, input: usize) -> bool {
        let is_full = |phase: &Phase| matches!(phase.kind, JoinKind::Full(_));
        self.phases
            .first()
            .is_some_and(|first| (first.new - first.existential).contains(input))
            && !self.phases.iter().any(is_full)
    }

    /// The tables that it may read, once for each time that they are scanned.
    pub fn tables(&self) -> impl Iterator<Item = &RemoteTable> {
        let phases = self.phases.iter().filter(|_| !self.is_empty());
        let conjunctions = phases.flat_map(|phase| {
            let own = match &phase.kind {
                JoinKind::Full(own) => own.as_ref(),
                _ => None,
            };
            phase.conjunctions.iter().chain(own)
        });
        let scans = conjunctions.flat_map(|conjunction| &conjunction.scans);
        scans
            .flat_map(|scan| scan.live(&self.inputs))
            .map(|(_, branch, _)| &branch.table)
    }

    /// Whether workers could run it: its rows all come from sites whose agents let them join the query.
    pub fn suits_workers(&self) -> bool {
        let is_local = |input: &Input| matches!(input.source, Source::Local(_));
        !self.inputs.iter().any(is_local) && self.tables().all(|table| table.can(SHARE))
    }

    /// Whether reasoning alone shows that there is no row.
    pub fn is_empty(&self) -> bool {
        let after_full = self
            .phases
            .iter()
            .rev()
            .take_while(|phase| !matches!(phase.kind, JoinKind::Full(_)));
        after_full
            .into_iter()
            .any(|phase| matches!(phase.kind, JoinKind::Inner) && phase.conjunctions.is_empty())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Phase {
    pub kind: JoinKind<Option<Conjunction>>,
    /// The inputs that it adds.
    pub new: Set,
    /// Those of them of which it only matters whether some row matches.
    pub existential: Set,
    /// The matches are the union of these conjunctions' tuples. With none, nothing matches.
    pub conjunctions: Vec<Conjunction>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum JoinKind<T> {
    Inner,
    /// Tuples with no match stay, padded.
    Left,
    /// Only tuples with no match stay.
    Anti,
    /// The new inputs' own conditions, under which their rows stay even if they have no match.
    Full(T),
}
