//! A query's memory, which counts against its own limit and against that of all queries.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use geofed_logical::error::recover;
use geofed_shared::protocol::INITIAL_CREDIT;
use geofed_shared::serving::allocator;

/// A chunk holds a part of the memory that is free, within these bounds. Smaller chunks come sooner
/// and take less, and each costs its own round trips.
const CHUNKS_IN_FREE_MEMORY: usize = 16;
const LEAST_CHUNK_BYTES: usize = 64 << 10;
const MOST_CHUNK_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub struct MemoryBudget {
    /// The config key that sets the limit.
    key: &'static str,
    limit: usize,
    used: AtomicUsize,
    /// The part of that which sorts and aggregates hold, and could spill.
    spillable: AtomicUsize,
    within: Option<Arc<MemoryBudget>>,
}

impl MemoryBudget {
    pub fn new(key: &'static str, limit: ByteSize, within: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            key,
            limit: limit.as_u64().try_into().unwrap_or(usize::MAX),
            used: AtomicUsize::new(0),
            spillable: AtomicUsize::new(0),
            within,
        })
    }

    /// How many slices it has room for at the same time.
    pub fn most_slices(&self) -> usize {
        (self.limit / MOST_CHUNK_BYTES).max(1)
    }

    /// How many bytes a reply may run ahead of its reader, if fewer than the protocol's default.
    pub fn reply_credit(&self) -> Option<u64> {
        let credit = (self.limit / 64).max(LEAST_CHUNK_BYTES) as u64;
        (credit < INITIAL_CREDIT).then_some(credit)
    }

    pub(crate) fn chunk_bytes(&self) -> usize {
        let free = self
            .chain()
            .map(|budget| budget.limit.saturating_sub(budget.reserved()));
        (free.min().unwrap_or(0) / CHUNKS_IN_FREE_MEMORY).clamp(LEAST_CHUNK_BYTES, MOST_CHUNK_BYTES)
    }

    /// Called between chunks. The allocator keeps what each chunk frees, and a long query would
    /// pile up several times its limit that way.
    pub(crate) fn return_freed(&self) {
        allocator::release_after_growth(self.limit / 4);
    }

    /// `purpose` completes "out of memory for".
    pub(crate) fn reservation(self: &Arc<Self>, purpose: impl Into<String>) -> Reservation {
        Reservation(MemoryConsumer::new(purpose).register(&(Arc::clone(self) as _)))
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |budget| budget.within.as_deref())
    }

    fn counters(&self, reservation: &MemoryReservation) -> impl Iterator<Item = &AtomicUsize> {
        let count = 1 + usize::from(reservation.consumer().can_spill());
        self.chain()
            .flat_map(move |budget| [&budget.used, &budget.spillable].into_iter().take(count))
    }
}

impl MemoryPool for MemoryBudget {
    fn name(&self) -> &str {
        self.key
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.counters(reservation)
            .for_each(|used| _ = used.fetch_add(bytes, Relaxed));
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.counters(reservation)
            .for_each(|used| _ = used.fetch_sub(bytes, Relaxed));
    }

    /// What can spill may take only half, so that it never starves the joins that feed it.
    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let bytes = bytes.min(isize::MAX as usize / 2);
        self.grow(reservation, bytes);
        let is_over = |budget: &&Self| {
            budget.reserved() > budget.limit
                || reservation.consumer().can_spill()
                    && budget.spillable.load(Relaxed) > budget.limit / 2
        };
        let Some(budget) = self.chain().find(is_over) else {
            return Ok(());
        };
        self.shrink(reservation, bytes);
        let user = reservation.consumer().name();
        Err(DataFusionError::ResourcesExhausted(format!(
            "out of memory for {user}: {budget}"
        )))
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Display for MemoryBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.key, ByteSize::b(self.limit as u64))
    }
}

/// A share of a budget, which is given back when it is dropped.
pub(crate) struct Reservation(MemoryReservation);

impl Reservation {
    pub(crate) fn bytes(&self) -> usize {
        self.0.size()
    }

    pub(crate) fn grow(&self, bytes: usize) -> geofed_shared::Result<()> {
        self.0.try_grow(bytes).map_err(|error| recover(&error))
    }

    pub(crate) fn resize(&self, bytes: usize) -> geofed_shared::Result<()> {
        self.0.try_resize(bytes).map_err(|error| recover(&error))
    }

    /// An empty share of the same budget, for the same purpose.
    pub(crate) fn another(&self) -> Self {
        Self(self.0.new_empty())
    }
}
