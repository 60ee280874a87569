//! The binary's allocator. It keeps freed memory for the next batch, and returns it to the system
//! only in the course of later allocations. An idle agent makes none, so it has to ask.

use std::time::Duration;

use tokio::runtime::Handle;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A process that computes for less than `BUSY` in `LULL` is idle. A shorter lull would make more
/// queries fault their memory in again.
const LULL: Duration = Duration::from_secs(3);
const BUSY: Duration = Duration::from_millis(30);

pub(crate) async fn release_when_idle() {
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
    rayon::spawn_broadcast(|_| release());
}

#[expect(unsafe_code, reason = "the allocator has no safe interface for this")]
fn release() {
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
