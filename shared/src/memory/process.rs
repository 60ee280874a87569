//! Bounds the memory of a whole server, with the small and the freed blocks that no query's count has.

use std::cell::Cell;
use std::sync::OnceLock;

use bytesize::ByteSize;

use super::huge::HUGE;
use crate::serving::allocator;
use crate::{Error, Result};

/// Room over the limit, for what a server holds at rest and for batches on their way.
const HEADROOM: usize = 192 << 20;

/// A thread asks the system again once it has allocated this much.
const BETWEEN_CHECKS: usize = 16 << 20;

static LIMIT: OnceLock<ByteSize> = OnceLock::new();

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

/// A server calls this once, with its `limits.memory`.
pub fn limit_to(limit: ByteSize) {
    LIMIT.get_or_init(|| limit);
}

#[inline]
pub(super) fn note_allocation(size: usize) {
    ALLOCATED.set(ALLOCATED.get().saturating_add(size));
    if size >= HUGE {
        LIMIT.get().inspect(|limit| make_room(size, **limit));
    }
}

/// A huge block reuses none of the freed memory that the allocator keeps, and may be filled before the
/// next check. So that memory goes back first, if the two together would pass the limit.
#[cold]
fn make_room(size: usize, limit: ByteSize) {
    let held = allocator::anonymous_bytes().unwrap_or(0);
    if held.saturating_add(size) as u64 > limit.as_u64() {
        allocator::release();
    }
}

#[inline]
pub(super) fn check() -> Result<()> {
    if ALLOCATED.get() < BETWEEN_CHECKS {
        return Ok(());
    }
    ALLOCATED.set(0);
    LIMIT.get().copied().map_or(Ok(()), check_now)
}

fn check_now(limit: ByteSize) -> Result<()> {
    let is_over = || {
        let held = allocator::anonymous_bytes().unwrap_or(0);
        held.saturating_sub(HEADROOM) as u64 > limit.as_u64()
    };
    if is_over() {
        allocator::release();
        if is_over() {
            return Err(Error::limit(format!(
                "the server is out of memory: limits.memory is {limit}"
            )));
        }
    }
    Ok(())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn small_blocks_count_against_the_process() {
        let blocks = std::hint::black_box(vec![vec![7_u8; 1 << 10]; 210 << 10]);
        let refusal = check_now(ByteSize::mib(10)).unwrap_err();
        assert!(refusal.message.ends_with("limits.memory is 10.0 MiB"));
        assert!(check_now(ByteSize::gib(64)).is_ok());
        drop(blocks);
    }
}
