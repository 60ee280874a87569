//! The threads that one query computes on.
//!
//! In a pool that all queries share, a few long computations would hold every thread. With a pool for
//! each query, the operating system shares the cores out. A long query's threads get a lower priority,
//! so that short queries pass it even in a stretch of work that has no checkpoint to yield at.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// More spare pools save more queries the starting of threads, and keep more heaps.
const MOST_SPARE: usize = 4;

static SPARE: Mutex<Vec<Pool>> = Mutex::new(Vec::new());

struct Pool {
    threads: ThreadPool,
    /// The system's ids of the threads that have started.
    ids: Arc<Mutex<Vec<u32>>>,
    /// Only a privileged process could raise the priority again, so no other query gets such a pool.
    is_lowered: AtomicBool,
}

impl Pool {
    fn new() -> Option<Self> {
        let ids = Arc::<Mutex<Vec<u32>>>::default();
        let started = Arc::clone(&ids);
        let builder = ThreadPoolBuilder::new()
            .start_handler(move |_| started.lock().extend(priority::own_thread()));
        Some(Self {
            threads: builder.build().ok()?,
            ids,
            is_lowered: AtomicBool::new(false),
        })
    }
}

/// It takes a pool on first use. If the system gives no more threads, it uses rayon's global pool.
#[derive(Default)]
pub(crate) struct Threads(OnceLock<Option<Pool>>);

impl Threads {
    fn pool(&self) -> Option<&ThreadPool> {
        let take = || {
            let spare = SPARE.lock().pop();
            spare.or_else(Pool::new)
        };
        Some(&self.0.get_or_init(take).as_ref()?.threads)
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

    /// Of the threads that have started so far.
    pub(crate) fn lower_priority(&self) {
        if let Some(Some(pool)) = self.0.get() {
            pool.is_lowered.store(true, Relaxed);
            pool.ids.lock().drain(..).for_each(priority::lower);
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let (pool, mut spare) = (self.0.take().flatten(), SPARE.lock());
        if spare.len() < MOST_SPARE {
            spare.extend(pool.filter(|pool| !pool.is_lowered.load(Relaxed)));
        }
    }
}

/// Runs `work` once on each thread that no query is using.
pub(crate) fn on_spare_threads(work: fn()) {
    for pool in SPARE.lock().iter() {
        pool.threads.spawn_broadcast(move |_| work());
    }
}

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "these calls take and give plain numbers")]
mod priority {
    /// Such a thread gets a tenth of the time of one that it competes with.
    const NICENESS: i32 = 10;

    pub(super) fn own_thread() -> Option<u32> {
        unsafe { libc::gettid() }.try_into().ok()
    }

    pub(super) fn lower(thread: u32) {
        unsafe {
            let before = libc::getpriority(libc::PRIO_PROCESS, thread);
            libc::setpriority(libc::PRIO_PROCESS, thread, before + NICENESS);
        }
    }
}

/// Other systems have no such priority for one thread.
#[cfg(not(target_os = "linux"))]
mod priority {
    pub(super) fn own_thread() -> Option<u32> {
        None
    }

    pub(super) fn lower(_: u32) {}
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    fn niceness(threads: &Threads) -> i32 {
        let status = threads.install(|| std::fs::read_to_string("/proc/thread-self/stat").unwrap());
        let fields = status.rsplit_once(") ").unwrap().1;
        fields.split(' ').nth(16).unwrap().parse().unwrap()
    }

    #[test]
    fn a_long_query_gives_way_and_the_next_does_not() {
        let long = Threads::default();
        let usual = niceness(&long);
        long.pool().unwrap().broadcast(|_| ());
        long.lower_priority();
        assert_eq!(niceness(&long), (usual + 10).min(19));
        drop(long);
        assert_eq!(niceness(&Threads::default()), usual);
    }
}
