//! Moves computing off the threads that do I/O, and onto all cores.

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use geofed_shared::interrupt::Interrupt;
use geofed_shared::{Error, Result};
use tokio::sync::oneshot;

/// Starts at once. The work is interrupted if nobody awaits it any more.
pub(crate) fn spawn<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    let (interrupt, (sender, receiver)) = (Interrupt::default(), oneshot::channel());
    let guard = interrupt.guard();
    rayon::spawn_fifo(move || drop(sender.send(interrupt.run(work))));
    async move {
        let _interrupts_when_dropped = guard;
        receiver.await.map_err(Error::internal)?
    }
}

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
