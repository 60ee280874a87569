//! Takes query graphs and open sites, and gives batches of rows and metrics. It knows no SQL text.
//!
//! A [`region`] runs as one DataFusion partition for each of its slices. It asks the planner for a
//! round of steps, runs them, and asks again. Each step is an [`operator`] in one of the paper's
//! stages: the [`filter`] finds candidates, the [`refine`]ment tests them, a [`site_join`] has a site
//! do both, and the [`output`] fetches the columns of those that are left.
//!
//! Operators pass tuples of [`rows`], a chunk at a time. A chunk keeps its rows' values alive and
//! nothing else does, so memory follows the chunk and not the answer.

mod context;
mod filter;
mod join_filters;
mod memory;
mod metrics;
mod operator;
mod output;
mod refine;
mod region;
mod report;
mod rows;
mod site_join;
mod sites;
mod wide_rows;
mod window_memory;

pub use self::context::QueryContext;
pub use self::join_filters::make_joins_stoppable;
pub use self::memory::MemoryBudget;
pub use self::metrics::{
    BoxJoinMetrics, LinkMetrics, ProbeMetrics, SiteMetrics, StepLog, StepMetrics,
};
pub use self::region::{RegionExec, RegionPlanner, RegionTask};
pub use self::report::{Report, Share, Shares};
pub use self::sites::Sites;
pub use self::wide_rows::{WideRowsExec, size_batches};
pub use self::window_memory::count_window_results;
