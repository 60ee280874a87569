//! The threads that a server runs on.

use std::time::Duration;

use tokio::runtime::{Builder, Handle, RuntimeFlavor};

/// How long a spare thread lives, and keeps its heap. Spare threads take turns at new work, so with
/// a longer time a busy server would keep all those of its greatest burst.
const SPARE_THREAD_TIME: Duration = Duration::from_millis(50);

/// A query's thread waits for others. So admission, and not this, must be what limits them.
const MOST_THREADS: usize = 16_384;

pub fn runtime() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder
        .enable_all()
        .thread_keep_alive(SPARE_THREAD_TIME)
        .max_blocking_threads(MOST_THREADS);
    builder
}

/// Runs CPU-heavy work, while another thread takes over this one's I/O.
pub fn compute<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// As [`compute`], unless there are so few rows that handing over would take longer.
pub fn compute_for<T>(rows: usize, work: impl FnOnce() -> T) -> T {
    const FEW: usize = 2048;
    if rows < FEW { work() } else { compute(work) }
}
