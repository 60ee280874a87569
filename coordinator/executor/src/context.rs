//! What the operators of a query, of a slice and of a step have in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use geofed_planner::cost::CostModel;
use geofed_planner::graph::{Graph, Inputs};
use geofed_planner::settings::Settings;
use geofed_shared::Result;
use geofed_shared::protocol::{Request, SiteName};

use crate::memory::MemoryBudget;
use crate::metrics::{Meter, StepLog};
use crate::report::Shares;
use crate::rows::{Attributes, RowCache, Stores, TUPLE_BYTES};
use crate::sites::{Reply, Sites};

/// What all the regions of one query share.
pub struct QueryContext {
    pub settings: Settings,
    pub sites: Arc<Sites>,
    pub(crate) memory: Arc<MemoryBudget>,
    pub steps: Arc<StepLog>,
    pub shares: Arc<Shares>,
    pub(crate) exact_tests: AtomicU64,
    /// The slices that have begun here, and the rows that they have given.
    pub(crate) slices: AtomicU64,
    pub(crate) rows: AtomicU64,
    cache: RowCache,
}

impl QueryContext {
    pub fn new(settings: Settings, sites: Arc<Sites>, memory: Arc<MemoryBudget>) -> Self {
        Self {
            settings,
            sites,
            memory,
            steps: Arc::default(),
            shares: Arc::default(),
            exact_tests: AtomicU64::new(0),
            slices: AtomicU64::new(0),
            rows: AtomicU64::new(0),
            cache: RowCache::default(),
        }
    }

    /// How many pairs the coordinator itself has tested.
    pub fn exact_tests(&self) -> u64 {
        self.exact_tests.load(Relaxed)
    }

    /// The most that a chunk holds of one table, or of its own row numbers.
    pub(crate) fn chunk_bytes(&self) -> usize {
        self.settings
            .chunk_bytes
            .unwrap_or_else(|| self.memory.chunk_bytes())
    }

    /// The most tuples of so many inputs that a chunk holds.
    pub(crate) fn chunk_tuples(&self, inputs: usize) -> usize {
        (self.chunk_bytes() / (inputs.max(1) * TUPLE_BYTES)).max(1)
    }
}

/// One slice of one region.
pub(crate) struct SliceContext<'a> {
    pub(crate) query: &'a QueryContext,
    pub(crate) settings: &'a Settings,
    /// The region's identity, which all its slices share.
    pub(crate) region: usize,
    pub(crate) graph: &'a Graph,
    pub(crate) inputs: &'a Inputs,
    pub(crate) costs: CostModel<'a>,
    pub(crate) attributes: Attributes<'a>,
}

impl<'a> SliceContext<'a> {
    pub(crate) fn new(
        query: &'a QueryContext,
        settings: &'a Settings,
        region: usize,
        graph: &'a Graph,
    ) -> Self {
        let inputs = &graph.inputs;
        Self {
            query,
            settings,
            region,
            graph,
            inputs,
            costs: CostModel::new(inputs, settings),
            attributes: Attributes::new(inputs, settings),
        }
    }

    /// Where the next rows of an input go.
    pub(crate) fn stores(&self, input: usize) -> Stores {
        self.query.cache.stores(self, input)
    }
}

/// One run of one step.
#[derive(Clone)]
pub(crate) struct StepContext<'a> {
    pub(crate) slice: &'a SliceContext<'a>,
    pub(crate) meter: Meter,
}

impl StepContext<'_> {
    /// Sends the request now.
    pub(crate) fn ask(&self, site: &SiteName, request: Request) -> Result<Reply> {
        self.query.sites.ask(site, request, Arc::clone(&self.meter))
    }
}

impl<'a> std::ops::Deref for StepContext<'a> {
    type Target = SliceContext<'a>;

    fn deref(&self) -> &Self::Target {
        self.slice
    }
}
