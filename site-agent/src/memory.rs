//! Counts the memory that queries hold for longer than a batch, against a limit for each and one
//! for all.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytesize::ByteSize;
use geofed_shared::{Error, Result};

pub(crate) struct Budget {
    /// The config key that sets it.
    key: &'static str,
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(key: &'static str, limit: ByteSize) -> Arc<Self> {
        let limit = limit.as_u64().try_into().unwrap_or(usize::MAX);
        Arc::new(Self {
            key,
            limit,
            used: AtomicUsize::new(0),
        })
    }
}

/// A share of some budgets, which is given back when it is dropped.
pub(crate) struct Reservation {
    budgets: [Arc<Budget>; 2],
    bytes: usize,
}

impl Reservation {
    pub(crate) fn new(query: Arc<Budget>, all: Arc<Budget>) -> Self {
        Self {
            budgets: [query, all],
            bytes: 0,
        }
    }

    /// A further share of the same budgets.
    pub(crate) fn another(&self, bytes: usize) -> Result<Self> {
        let mut other = Self {
            budgets: self.budgets.clone(),
            bytes: 0,
        };
        other.resize(bytes).map(|()| other)
    }

    pub(crate) fn resize(&mut self, bytes: usize) -> Result<()> {
        let before = std::mem::replace(&mut self.bytes, bytes);
        let mut outcome = Ok(());
        for budget in &self.budgets {
            let change = bytes.wrapping_sub(before);
            let used = budget.used.fetch_add(change, Relaxed).wrapping_add(change);
            if bytes > before && used > budget.limit {
                let (limit, key) = (ByteSize::b(budget.limit as u64), budget.key);
                outcome = Err(Error::limit(format_args!(
                    "the query needs more memory than the agent's {key} of {limit}"
                )));
            }
        }
        outcome
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        for budget in &self.budgets {
            budget.used.fetch_sub(self.bytes, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_limit_refuses_and_a_drop_gives_back() {
        let all = Budget::new("all", ByteSize::b(150));
        let query = || Reservation::new(Budget::new("one", ByteSize::b(100)), Arc::clone(&all));
        let (first, second) = (query(), query());
        assert!(
            first
                .another(101)
                .err()
                .unwrap()
                .message
                .contains("one of 100 B")
        );
        let held = first.another(100).unwrap();
        assert!(
            second
                .another(51)
                .err()
                .unwrap()
                .message
                .contains("all of 150 B")
        );
        drop(held);
        assert!(second.another(100).is_ok());
        assert_eq!(all.used.load(Relaxed), 0);
    }
}
