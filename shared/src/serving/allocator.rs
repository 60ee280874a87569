//! When mimalloc, the allocator of both binaries, gives memory back. It keeps freed memory for the
//! next batch, and returns it to the system only in the course of later allocations. An idle server
//! makes none, so it has to ask.

use std::ffi::c_long;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use libmimalloc_sys::mi_option_t;
use tokio::runtime::Handle;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// With the default of a second, a busy server spends a tenth of its time faulting in what it has
/// just given back.
const KEEP_MILLISECONDS: c_long = 5000;

/// A process that computes for less than `BUSY` in `LULL` is idle. A shorter lull would make more
/// queries fault their memory in again.
const LULL: Duration = Duration::from_secs(3);
const BUSY: Duration = Duration::from_millis(30);

/// To be called before any thread starts.
#[expect(unsafe_code, reason = "the allocator has no safe interface for this")]
pub fn keep_while_busy() {
    // SAFETY: it takes no pointer, and no other thread reads the option yet.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, KEEP_MILLISECONDS) }
}

pub async fn release_when_idle() {
    let mut released_at = [Duration::ZERO; 2];
    loop {
        let before = processor_time();
        tokio::time::sleep(LULL).await;
        let now = processor_time();
        if now.saturating_sub(before) < BUSY && now.saturating_sub(released_at[0]) >= BUSY {
            release_on_every_thread().await;
            released_at = [released_at[1], processor_time()];
        }
    }
}

/// Gives freed memory back if the process has grown by `bytes` since this last did so.
pub fn release_after_growth(bytes: usize) {
    static LEAST: AtomicUsize = AtomicUsize::new(usize::MAX);
    let Some(resident) = resident_bytes() else {
        return;
    };
    if resident.saturating_sub(LEAST.fetch_min(resident, Ordering::Relaxed)) > bytes {
        release();
        LEAST.store(resident_bytes().unwrap_or(resident), Ordering::Relaxed);
    }
}

pub(super) fn resident_bytes() -> Option<usize> {
    status_bytes("VmRSS:")
}

/// What is resident, without the program's code and other mapped files.
pub(crate) fn anonymous_bytes() -> Option<usize> {
    status_bytes("RssAnon:")
}

/// Known on Linux only.
fn status_bytes(key: &str) -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(key))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()? * 1024)
}

/// Each thread has a heap of its own.
async fn release_on_every_thread() {
    let workers = (0..Handle::current().metrics().num_workers()).map(|_| {
        tokio::spawn(async {
            release();
            // Holding this worker for a moment sends the next task to another.
            std::thread::sleep(Duration::from_millis(1));
        })
    });
    futures::future::join_all(workers).await;
    crate::threads::on_spare_threads(release);
}

#[expect(unsafe_code, reason = "the allocator has no safe interface for this")]
pub(crate) fn release() {
    // SAFETY: it takes no pointer, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[expect(unsafe_code, reason = "the allocator has no safe interface for this")]
fn processor_time() -> Duration {
    let (mut user, mut system, none) = (0, 0, std::ptr::null_mut());
    // SAFETY: each pointer is to a live integer or is null, which the function allows.
    unsafe {
        libmimalloc_sys::mi_process_info(
            none,
            &raw mut user,
            &raw mut system,
            none,
            none,
            none,
            none,
            none,
        )
    };
    Duration::from_millis((user + system) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fails if a new mimalloc numbers its options otherwise.
    #[test]
    #[expect(unsafe_code, reason = "the allocator has no safe interface for this")]
    fn the_option_that_is_set_has_the_purge_delays_default() {
        // SAFETY: it takes no pointer, and no other test touches the options.
        let delay = || unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) };
        assert_eq!(delay(), 1000);
        keep_while_busy();
        assert_eq!(delay(), KEEP_MILLISECONDS);
    }
}
