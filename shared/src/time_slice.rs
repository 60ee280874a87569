//! Has a long query's threads yield their cores often, so that a short query seldom waits for one.
//!
//! The operating system lets a thread compute for some milliseconds before one that has just woken gets
//! its core, even if the first has a low priority. A short query wakes threads dozens of times. Yielding
//! costs next to nothing while no other thread waits.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// How long a thread computes between yields. With five times as much, short queries take twice as long.
const SLICE: Duration = Duration::from_micros(100);

/// This bounds the one slice that overruns when slow steps follow quick ones.
const MOST_STEPS: u32 = 1 << 14;

/// A step may take less time than reading the clock does, so a slice is measured in steps.
#[derive(Clone, Copy)]
struct Slice {
    began: Instant,
    steps: u32,
}

thread_local! {
    static CURRENT: Cell<Option<Slice>> = const { Cell::new(None) };
    static STEPS_LEFT: Cell<u32> = const { Cell::new(0) };
}

/// Counts a step of the work, and yields if it ends this thread's slice.
#[inline]
pub(crate) fn step() {
    match STEPS_LEFT.get() {
        0 | 1 => next_slice(),
        left => STEPS_LEFT.set(left - 1),
    }
}

#[cold]
fn next_slice() {
    let steps = CURRENT
        .get()
        .map_or(1, |last| steps_after(last.steps, last.began.elapsed()));
    std::thread::yield_now();
    let began = Instant::now();
    CURRENT.set(Some(Slice { began, steps }));
    STEPS_LEFT.set(steps);
}

/// How many steps fill a slice, if so many took so long. The number at most doubles, since a few
/// quick steps say little.
fn steps_after(steps: u32, took: Duration) -> u32 {
    let factor = SLICE.div_duration_f64(took).min(2.0);
    ((f64::from(steps) * factor) as u32).clamp(1, MOST_STEPS)
}

#[cfg(test)]
pub(crate) fn has_yielded() -> bool {
    CURRENT.get().is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_settle_on_the_pace_of_the_steps() {
        let settle = |first: u32, slices: usize, step: Duration| {
            (0..slices).fold(first, |steps, _| steps_after(steps, step * steps))
        };
        assert_eq!(settle(1, 10, SLICE / 64), 64);
        assert_eq!(settle(MOST_STEPS, 1, SLICE / 4), 4);
        assert_eq!(settle(MOST_STEPS, 1, SLICE * 50), 1);
        assert_eq!(settle(1, 20, Duration::ZERO), MOST_STEPS);
    }
}
