//! The threads that one query computes on.
//!
//! In a pool that all queries share, a few long computations would hold every thread. With a pool for
//! each query, the operating system shares the cores out.

use std::sync::OnceLock;

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// More spare pools save more queries the starting of threads, and keep more heaps.
const MOST_SPARE: usize = 4;

static SPARE: Mutex<Vec<ThreadPool>> = Mutex::new(Vec::new());

/// It takes a pool on first use. If the system gives no more threads, it uses rayon's global pool.
#[derive(Default)]
pub(crate) struct Threads(OnceLock<Option<ThreadPool>>);

impl Threads {
    fn pool(&self) -> Option<&ThreadPool> {
        let take = || {
            let spare = SPARE.lock().pop();
            spare.or_else(|| ThreadPoolBuilder::new().build().ok())
        };
        self.0.get_or_init(take).as_ref()
    }

    pub(crate) fn install<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match self.pool() {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    pub(crate) fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        match self.pool() {
            Some(pool) => pool.spawn_fifo(work),
            None => rayon::spawn_fifo(work),
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        if spare.len() < MOST_SPARE {
            spare.extend(self.0.take().flatten());
        }
    }
}

/// Runs `work` once on each thread that no query is using.
pub(crate) fn on_spare_threads(work: fn()) {
    for pool in SPARE.lock().iter() {
        pool.spawn_broadcast(move |_| work());
    }
}
