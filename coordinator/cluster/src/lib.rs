//! Takes a plan whose regions are meant for workers, and runs it on them. `datafusion-distributed` cuts it
//! into stages and tasks, hands those out, and moves the rows between them.
//!
//! The [`Cluster`] knows which workers are ready. The [`Distributor`] picks the parts of a plan that they
//! can run, and gets a ticket from each of their sites. Each `task` crosses a `channel` in the form that the
//! `codec` gives it. On a [`worker`], the tasks of one part share a `run`, which joins the coordinator's
//! streams to the sites by those tickets.

mod channel;
mod codec;
mod config;
mod distribute;
mod fault;
mod members;
mod run;
mod task;
pub mod worker;

use std::hash::{DefaultHasher, Hasher};
use std::sync::LazyLock;

pub use self::config::ClusterConfig;
pub use self::distribute::Distributor;
pub use self::members::Cluster;

/// The headers in which a call names its sender's version, and a task the run that it belongs to.
const VERSION_HEADER: &str = "geofed-version";
const RUN_HEADER: &str = "geofed-run";

/// All the servers of a cluster must agree on it. Functions travel by their numbers, and a shuffle needs
/// the same hash everywhere, so the library and the processor's kind count too.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let mut library = DefaultHasher::new();
    for function in geofed_shared::function::all() {
        library.write(function.to_string().as_bytes());
    }
    let (release, processor) = (env!("CARGO_PKG_VERSION"), std::env::consts::ARCH);
    format!("{release}-{processor}-{:08x}", library.finish() as u32)
});
