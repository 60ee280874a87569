//! Runs query graphs.
//!
//! A graph runs in [`phase`]s. Each body of a phase is solved in [`round`]s: plan, run the steps
//! that are ready, and plan again. Steps pass [`tuples`] of row numbers. The values of those rows
//! lie in [`store`]s, which fill as late as the plan allows and never fetch a value twice.

mod ask;
mod boxes;
mod cross;
mod deliver;
mod filter;
mod formula;
mod holdings;
mod join;
mod nearest;
mod node;
mod phase;
mod refine;
mod round;
mod sites;
mod step;
mod store;
mod tuples;
mod visit;

use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::logical_expr::Expr;
use geofed_shared::Result;
use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};

pub(crate) use self::node::RegionPlanner;
pub(crate) use self::sites::{Sites, Tally};
use self::store::Store;
use self::tuples::Row;
use crate::engine::Settings;
use crate::plan::graph::Graph;
use crate::plan::search::cost::Costs;
use crate::sql::diagnose::recover;

/// What all the regions of one query share.
pub(crate) struct Execution {
    pub(crate) settings: Settings,
    pub(crate) sites: Arc<Sites>,
    pool: Arc<dyn MemoryPool>,
    /// One for each table, unless sharing is off.
    stores: Mutex<Vec<Arc<Store>>>,
}

impl Execution {
    pub(crate) fn new(settings: Settings, sites: Arc<Sites>, pool: Arc<dyn MemoryPool>) -> Self {
        Self {
            settings,
            sites,
            pool,
            stores: Mutex::default(),
        }
    }
}

/// One run of one graph.
struct Run<'a> {
    graph: &'a Graph,
    execution: &'a Execution,
    settings: &'a Settings,
    costs: Costs<'a>,
    holdings: holdings::Holdings<'a>,
    output: node::Output,
    trace: &'a Mutex<Vec<String>>,
    /// The trees built in this body, each over some rows of an operand. Rows only drop out, so a
    /// tree serves any later join on the same operand.
    trees: Mutex<HashMap<Expr, Arc<join::Indexed>>>,
    /// As large as the most tuples that one step has made.
    working_memory: MemoryReservation,
}

impl Run<'_> {
    /// Fails if a step may not make so many row numbers.
    fn admit(&self, numbers: usize) -> Result<()> {
        /// A number, its copy in the next step, and its place in an index.
        const BYTES: usize = 2 * size_of::<Row>() + size_of::<u32>();
        let more = numbers
            .saturating_mul(BYTES)
            .saturating_sub(self.working_memory.size());
        self.working_memory
            .try_grow(more)
            .map_err(|error| recover(&error))
    }
}

/// Runs CPU-heavy work, while another thread takes over this one's I/O.
pub(crate) fn compute<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// As [`compute`], unless there are so few rows that handing over would take longer.
fn compute_for<T>(rows: usize, work: impl FnOnce() -> T) -> T {
    const FEW: usize = 2048;
    if rows < FEW { work() } else { compute(work) }
}
