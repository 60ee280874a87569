//! Stops computing whose result nobody wants any more.
//!
//! Work runs within an [`Interrupt`], and each loop that its input can make long calls [`checkpoint`].
//! Once the interrupt is raised, the next checkpoint unwinds the stack. That spares the kernel's
//! searches a result that says only "stop". The unwinding is no panic, and prints nothing.
//!
//! An interrupt also carries its query's threads, its place among the running queries, and the count
//! of its memory. A checkpoint stops a query that holds too much, and is where a long query yields
//! its core to others.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::FutureExt;
use rayon::prelude::*;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::memory::MemoryTracker;
use crate::serving::Permit;
use crate::threads::Threads;
use crate::{Error, ErrorKind, Result, time_slice};

/// A query that has run for this long gives way to newer ones.
const LONG: Duration = Duration::from_secs(1);

tokio::task_local! {
    static CURRENT: Interrupt;
}

#[derive(Clone, Default)]
pub struct Interrupt {
    is_raised: Arc<AtomicBool>,
    query: Arc<Resources>,
}

/// What a query holds until the last of its work has stopped.
#[derive(Default)]
struct Resources {
    threads: Threads,
    is_long: AtomicBool,
    memory: Option<Arc<MemoryTracker>>,
    /// The limit that a checkpoint has found it over. An operator of DataFusion's may report that unwinding as
    /// a mere panic.
    excess: OnceLock<Error>,
    _permit: Option<Permit>,
}

/// What a checkpoint unwinds with.
struct Interrupted(Error);

impl Interrupt {
    pub fn holding(permit: Option<Permit>, memory: Arc<MemoryTracker>) -> Self {
        let query = Arc::new(Resources {
            threads: Threads::default(),
            is_long: AtomicBool::new(false),
            memory: Some(memory),
            excess: OnceLock::new(),
            _permit: permit,
        });
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(give_way(Arc::downgrade(&query)));
        }
        Self {
            is_raised: Arc::default(),
            query,
        }
    }

    /// That of the running work. Work that is handed to another thread must be run within it there, since
    /// that thread may be waiting in the middle of another query's work.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// The allocator calls this, so it must not allocate.
    pub(crate) fn current_tracker() -> Option<Arc<MemoryTracker>> {
        CURRENT.try_with(|own| own.query.memory.clone()).ok()?
    }

    #[inline]
    fn check(&self) -> Result<()> {
        if self.query.is_long.load(Ordering::Relaxed) {
            time_slice::step();
        }
        match &self.query.memory {
            _ if self.is_raised() => Err(cancellation()),
            Some(memory) => memory
                .check()
                .inspect_err(|error| _ = self.query.excess.get_or_init(|| error.clone())),
            None => Ok(()),
        }
    }

    pub fn is_raised(&self) -> bool {
        self.is_raised.load(Ordering::Relaxed)
    }

    /// It raises the interrupt when it is dropped.
    pub fn guard(&self) -> Guard {
        Guard(Arc::clone(&self.is_raised))
    }

    /// Has the parallel iterators of `work` use the query's threads.
    pub fn on_own_threads<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.query.threads.install(work)
    }

    /// Runs a part of the work on this thread.
    #[inline]
    pub fn within<T>(&self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self.clone(), || {
            checkpoint();
            work()
        })
    }

    /// Runs a part of the work as a task.
    pub fn over<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), work)
    }

    /// Runs the whole work. An interruption or a panic becomes its error.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(|| self.within(work)))
            .unwrap_or_else(|cause| Err(failure(&*cause)))
    }

    /// As [`Self::run`], for a task.
    pub async fn run_task<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = AssertUnwindSafe(self.over(work)).catch_unwind().await;
        let outcome = outcome.unwrap_or_else(|cause| Err(failure(&*cause)));
        outcome.map_err(|error| self.query.excess.get().cloned().unwrap_or(error))
    }
}

/// Once a query has run for long, has its checkpoints yield, and lowers the priority of its own threads.
async fn give_way(query: Weak<Resources>) {
    loop {
        tokio::time::sleep(LONG).await;
        let Some(query) = query.upgrade() else { return };
        query.is_long.store(true, Ordering::Relaxed);
        query.threads.lower_priority();
    }
}

pub fn cancellation() -> Error {
    Error::new(ErrorKind::Cancelled, "the query was cancelled")
}

pub struct Guard(Arc<AtomicBool>);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Starts `work` at once, on the current query's threads. It is interrupted if nobody awaits it any more.
pub fn spawn<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    let (query, (sender, receiver)) = (Interrupt::current().query, oneshot::channel());
    let interrupt = Interrupt {
        is_raised: Arc::default(),
        query: Arc::clone(&query),
    };
    let guard = interrupt.guard();
    query
        .threads
        .spawn(move || drop(sender.send(interrupt.run(work))));
    async move {
        let _interrupts_when_dropped = guard;
        receiver.await.map_err(Error::internal)?
    }
}

/// It takes about as long as a few additions.
#[inline]
pub fn checkpoint() {
    if let Ok(Err(cause)) = CURRENT.try_with(Interrupt::check) {
        resume_unwind(Box::new(Interrupted(cause)));
    }
}

/// What `work` gives for each number under `count`, computed on all cores within the current
/// interrupt. A thread takes at least `least` of them at a time.
pub fn in_parallel<T: Send>(
    count: usize,
    least: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    /// More pieces even out work of unequal size, and cost more to hand out.
    const PIECES_PER_THREAD: usize = 32;
    let (interrupt, length) = (
        Interrupt::current(),
        least
            .max(count / (PIECES_PER_THREAD * rayon::current_num_threads()))
            .max(1),
    );
    let piece =
        |start: usize| interrupt.within(|| (start..count.min(start + length)).map(&work).collect());
    if count <= length {
        return piece(0);
    }
    let starts = (0..count).into_par_iter().step_by(length);
    let pieces: Result<Vec<Vec<T>>> = interrupt.on_own_threads(|| starts.map(piece).collect());
    let mut all = Vec::with_capacity(count);
    pieces?.into_iter().for_each(|piece| all.extend(piece));
    Ok(all)
}

fn failure(cause: &(dyn Any + Send)) -> Error {
    if let Some(Interrupted(cause)) = cause.downcast_ref() {
        return cause.clone();
    }
    let message = cause
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(cause.downcast_ref::<&str>().copied());
    Error::internal(format!(
        "a computation panicked: {}",
        message.unwrap_or("no cause is known")
    ))
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::serving::{Admission, Gate};

    #[test]
    fn work_stops_at_the_checkpoint_after_its_interrupt() {
        let (interrupt, mut steps) = (Interrupt::default(), 0);
        let outcome: Result<()> = interrupt.run(|| {
            loop {
                checkpoint();
                steps += 1;
                drop((steps == 3).then(|| Interrupt::current().guard()));
            }
        });
        assert_eq!(
            (outcome.unwrap_err().kind, steps),
            (ErrorKind::Cancelled, 3)
        );
        checkpoint();
    }

    #[tokio::test]
    async fn a_query_keeps_its_place_until_its_work_stops_and_starves_no_other() {
        let gate = Gate::new(Admission {
            methods: &[],
            concurrent: 1,
            per_user: 1,
            queued: 1,
            queue_timeout: Duration::from_secs(120),
        });
        let memory = MemoryTracker::of_server(bytesize::ByteSize::gib(1));
        let heavy = Interrupt::holding(Some(gate.admit(None, None).await.unwrap()), memory);
        let threads = rayon::current_num_threads();
        let [started, released] = [(); 2].map(|()| Arc::new(Barrier::new(threads + 1)));
        let block = |_| {
            let (started, released) = (Arc::clone(&started), Arc::clone(&released));
            spawn(move || Ok((started.wait(), released.wait())))
        };
        let blocked: Vec<_> = heavy.within(|| (0..threads).map(block).collect());
        started.wait();
        drop((heavy, blocked));

        assert_eq!(spawn(|| Ok(7)).await, Ok(7));
        assert!(gate.admit(None, None).now_or_never().is_none());
        released.wait();
        assert!(gate.admit(None, None).await.is_ok());
    }

    #[tokio::test]
    async fn a_long_query_yields_on_whichever_thread_it_computes() {
        let memory = MemoryTracker::of_server(bytesize::ByteSize::gib(1));
        let query = Interrupt::holding(None, memory);
        query.within(checkpoint);
        assert!(!time_slice::has_yielded());
        tokio::task::yield_now().await;
        tokio::time::sleep(LONG + LONG / 10).await;
        Interrupt::default().within(checkpoint);
        assert!(!time_slice::has_yielded());
        query.within(checkpoint);
        assert!(time_slice::has_yielded());
    }

    #[test]
    fn a_panic_is_an_error() {
        let error = Interrupt::default()
            .run::<()>(|| panic!("out of {}", "luck"))
            .unwrap_err();
        assert_eq!(
            error,
            Error::internal("a computation panicked: out of luck")
        );
    }
}
