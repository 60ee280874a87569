//! The threads that a server runs on.

use std::time::Duration;

use tokio::runtime::Builder;

/// How long a spare thread lives, and keeps its heap. Spare threads take turns at new work, so with
/// a longer time a busy server would keep all those of its greatest burst.
const SPARE_THREAD_TIME: Duration = Duration::from_millis(50);

pub fn runtime() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_keep_alive(SPARE_THREAD_TIME);
    builder
}
