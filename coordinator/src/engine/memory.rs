//! A query's memory, which counts against its own limit and against that of all queries.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

#[derive(Debug)]
pub(super) struct Budget {
    /// The config key that sets the limit.
    key: &'static str,
    limit: ByteSize,
    used: AtomicUsize,
    within: Option<Arc<Budget>>,
}

impl Budget {
    pub(super) fn new(key: &'static str, limit: ByteSize, within: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            key,
            limit,
            used: AtomicUsize::new(0),
            within,
        })
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |budget| budget.within.as_deref())
    }
}

impl MemoryPool for Budget {
    fn name(&self) -> &str {
        self.key
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.chain()
            .for_each(|budget| _ = budget.used.fetch_add(bytes, Relaxed));
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.chain()
            .for_each(|budget| _ = budget.used.fetch_sub(bytes, Relaxed));
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let grown = |used: usize| {
            used.checked_add(bytes)
                .filter(|used| *used as u64 <= self.limit.as_u64())
        };
        if self.used.fetch_update(Relaxed, Relaxed, grown).is_err() {
            let user = reservation.consumer().name();
            return Err(DataFusionError::ResourcesExhausted(format!(
                "out of memory for {user}: {self}"
            )));
        }
        let outer = self
            .within
            .as_ref()
            .map_or(Ok(()), |outer| outer.try_grow(reservation, bytes));
        outer.inspect_err(|_| _ = self.used.fetch_sub(bytes, Relaxed))
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit.as_u64() as usize)
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.key, self.limit)
    }
}
