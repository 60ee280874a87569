//! Stops computing whose result nobody wants any more.
//!
//! Work runs within an [`Interrupt`], and each loop that its input can make long calls [`checkpoint`].
//! Once the interrupt is raised, the next checkpoint unwinds the stack. That spares the kernel's
//! searches a result that says only "stop". The unwinding is no panic, and prints nothing.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::FutureExt;
use rayon::prelude::*;

use crate::{Error, ErrorKind, Result};

tokio::task_local! {
    static CURRENT: Interrupt;
}

#[derive(Clone, Default)]
pub struct Interrupt(Arc<AtomicBool>);

/// What a checkpoint unwinds with.
struct Interrupted;

impl Interrupt {
    /// That of the running work. Work that is handed to another thread must be run within it there, since
    /// that thread may be waiting in the middle of another query's work.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    pub fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// It raises the interrupt when it is dropped.
    pub fn guard(&self) -> Guard {
        Guard(self.clone())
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
        outcome.unwrap_or_else(|cause| Err(failure(&*cause)))
    }
}

pub struct Guard(Interrupt);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.raise();
    }
}

/// It takes about as long as a few additions.
#[inline]
pub fn checkpoint() {
    if CURRENT.try_with(Interrupt::is_raised).unwrap_or(false) {
        resume_unwind(Box::new(Interrupted));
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
    let pieces: Vec<Vec<T>> = (0..count)
        .into_par_iter()
        .step_by(length)
        .map(piece)
        .collect::<Result<_>>()?;
    let mut all = Vec::with_capacity(count);
    pieces.into_iter().for_each(|piece| all.extend(piece));
    Ok(all)
}

fn failure(cause: &(dyn Any + Send)) -> Error {
    if cause.is::<Interrupted>() {
        return Error::new(ErrorKind::Cancelled, "the query was cancelled");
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
    use super::*;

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
