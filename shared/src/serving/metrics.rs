//! The process's Prometheus metrics. Anybody may read them, so no label names a site, a table or
//! a caller.

use std::sync::LazyLock;

use parking_lot::Mutex;
use prometheus_client::encoding::text;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};

use super::allocator::resident_bytes;

static REGISTRY: LazyLock<Mutex<Registry>> =
    LazyLock::new(|| Mutex::new(Registry::with_prefix("geofed")));

/// Publishes `metric` as `geofed_<name>` and hands it back. Call it once a name, from a static.
pub fn register<M: Metric + Clone>(name: &str, help: &str, metric: M) -> M {
    REGISTRY.lock().register(name, help, metric.clone());
    metric
}

/// All metrics, in the OpenMetrics text format.
pub(super) fn exposition() -> String {
    static RESIDENT: LazyLock<Gauge> =
        LazyLock::new(|| register("resident_memory_bytes", "Memory in use", Gauge::default()));
    if let Some(bytes) = resident_bytes() {
        RESIDENT.set(bytes as i64);
    }
    let mut page = String::new();
    // Writing to a string cannot fail.
    let _ = text::encode(&mut page, &REGISTRY.lock());
    page
}
