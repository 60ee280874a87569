//! Moves computing off the threads that do I/O, and onto all cores.

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use geofed_shared::Result;
pub(crate) use geofed_shared::interrupt::spawn;

/// How many items a stage works on at once: one for each core, and one to have ready.
pub(crate) fn width() -> usize {
    rayon::current_num_threads() + 1
}

/// Applies `work` to several items at once. The results come in any order.
pub(crate) fn map<T: Send + 'static, U: Send + 'static>(
    items: impl Stream<Item = Result<T>> + Send + 'static,
    work: impl Fn(T) -> Result<U> + Send + Sync + 'static,
) -> BoxStream<'static, Result<U>> {
    let work = std::sync::Arc::new(work);
    let started = items.map_ok(move |item| {
        let work = work.clone();
        spawn(move || work(item))
    });
    started.try_buffer_unordered(width()).boxed()
}
