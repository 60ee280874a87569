//! Counts the memory that each query really holds, in the allocator.
//!
//! Operators reserve memory before they take it, so that they can spill or stream. Plans, functions and
//! the kernel cannot tell beforehand. So each large block notes the query that allocated it, and a
//! [checkpoint](crate::interrupt::checkpoint) stops a query that has come to hold too much.

mod huge;
pub mod process;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;

pub use self::huge::HugeFromSystem;
use crate::interrupt::Interrupt;
use crate::{Error, Result};

/// Smaller blocks are too many to count. They show in the memory of the whole [process].
const LEAST_COUNTED: usize = 4 << 10;

/// Room over a limit, for the batches on their way between operators that have reserved all of it.
const HEADROOM: usize = 128 << 20;

/// A query that holds less is not the one to stop when all together hold too much.
const SMALL_QUERY: usize = 16 << 20;

/// The bytes that one query holds, or all queries of a server.
pub struct MemoryTracker {
    /// The config key that sets the limit.
    key: &'static str,
    limit: ByteSize,
    held: AtomicUsize,
    all: Option<Arc<Self>>,
}

impl MemoryTracker {
    pub fn of_server(limit: ByteSize) -> Arc<Self> {
        Arc::new(Self {
            key: "limits.memory",
            limit,
            held: AtomicUsize::new(0),
            all: None,
        })
    }

    pub fn of_query(self: &Arc<Self>, limit: ByteSize) -> Arc<Self> {
        Arc::new(Self {
            key: "limits.query_memory",
            limit,
            held: AtomicUsize::new(0),
            all: Some(Arc::clone(self)),
        })
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.all.as_deref())
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        match self.held.load(Relaxed) < SMALL_QUERY {
            true => Ok(()),
            false => self
                .chain()
                .try_for_each(Self::check_own)
                .and_then(|()| process::check()),
        }
    }

    fn check_own(&self) -> Result<()> {
        let Self { key, limit, .. } = self;
        match self.held.load(Relaxed).saturating_sub(HEADROOM) as u64 <= limit.as_u64() {
            true => Ok(()),
            false => Err(Error::limit(format!(
                "out of memory for the query's plan and values: {key} is {limit}"
            ))),
        }
    }
}

/// An allocator that counts each large block against the query that asked for it, on whichever thread
/// the block is freed.
pub struct Tracking<A>(pub A);

/// It is stored after the last byte of a large block.
type Owner = Option<Arc<MemoryTracker>>;

/// The layout with room for an owner, if it is large. `None` if that would overflow.
#[inline]
fn with_owner(layout: Layout) -> Option<Layout> {
    match layout.size() < LEAST_COUNTED {
        true => Some(layout),
        false => Layout::from_size_align(layout.size() + size_of::<Owner>(), layout.align()).ok(),
    }
}

/// Makes the running query the owner of a block, and returns the block.
///
/// # Safety
/// `block` is null, or has `size` bytes and the room that [`with_owner`] adds.
#[inline]
#[expect(unsafe_code, reason = "an allocator handles raw memory")]
unsafe fn count(block: *mut u8, size: usize) -> *mut u8 {
    process::note_allocation(size);
    if size >= LEAST_COUNTED && !block.is_null() {
        let owner: Owner = Interrupt::current_tracker();
        for tracker in owner.iter().flat_map(|owner| owner.chain()) {
            tracker.held.fetch_add(size, Relaxed);
        }
        // SAFETY: the caller vouches for the room.
        unsafe { block.add(size).cast::<Owner>().write_unaligned(owner) }
    }
    block
}

/// Takes a block from its owner.
///
/// # Safety
/// [`count`] was given the same arguments, and this has not been called since.
#[inline]
#[expect(unsafe_code, reason = "an allocator handles raw memory")]
unsafe fn discount(block: *mut u8, size: usize) {
    if size >= LEAST_COUNTED {
        // SAFETY: `count` wrote an owner there, which is read only once.
        let owner = unsafe { block.add(size).cast::<Owner>().read_unaligned() };
        for tracker in owner.iter().flat_map(|owner| owner.chain()) {
            tracker.held.fetch_sub(size, Relaxed);
        }
    }
}

// SAFETY: every block comes from the inner allocator and returns to it, both times with the layout that
// `with_owner` gives. Each block that a caller holds has been counted once.
#[expect(unsafe_code, reason = "an allocator handles raw memory")]
unsafe impl<A: GlobalAlloc> GlobalAlloc for Tracking<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        with_owner(layout).map_or(std::ptr::null_mut(), |whole| unsafe {
            count(self.0.alloc(whole), layout.size())
        })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        with_owner(layout).map_or(std::ptr::null_mut(), |whole| unsafe {
            count(self.0.alloc_zeroed(whole), layout.size())
        })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if let Some(whole) = with_owner(layout) {
            unsafe {
                discount(block, layout.size());
                self.0.dealloc(block, whole);
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let wanted = Layout::from_size_align(size, layout.align()).ok();
        let (Some(whole), Some(wanted)) = (with_owner(layout), wanted.and_then(with_owner)) else {
            return std::ptr::null_mut();
        };
        unsafe {
            discount(block, layout.size());
            let moved = count(self.0.realloc(block, whole, wanted.size()), size);
            if moved.is_null() {
                count(block, layout.size());
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;
    use std::hint::black_box;

    use super::*;
    use crate::interrupt::checkpoint;

    #[global_allocator]
    static ALLOCATOR: Tracking<HugeFromSystem<System>> = Tracking(HugeFromSystem(System));

    const MIB: usize = 1 << 20;

    #[test]
    fn a_block_counts_against_its_query_until_any_thread_frees_it() {
        let all = MemoryTracker::of_server(ByteSize::gib(1));
        let query = all.of_query(ByteSize::gib(1));
        let held = || [&query, &all].map(|tracker| tracker.held.load(Relaxed));
        let interrupt = Interrupt::holding(None, Arc::clone(&query));
        let mut block = interrupt.within(|| black_box(vec![7_u8; 100]));
        assert_eq!(held(), [0, 0]);
        for size in [MIB, 3 * MIB, 33 * MIB, 40 * MIB, 200, 5000] {
            let counted = if size == 200 { 0 } else { size };
            interrupt.within(|| {
                block.resize(size, 7);
                block.shrink_to_fit();
            });
            assert_eq!(held(), [counted; 2]);
            assert!(block.iter().all(|byte| *byte == 7));
        }
        std::thread::spawn(move || drop(block)).join().unwrap();
        assert_eq!(held(), [0, 0]);
    }

    #[test]
    fn a_checkpoint_stops_a_large_query_that_is_over_either_limit() {
        let all = MemoryTracker::of_server(ByteSize::mib(200));
        let take = |mebibytes: usize| {
            Interrupt::holding(None, all.of_query(ByteSize::mib(100))).run(|| {
                let block = black_box(Vec::<u8>::with_capacity(mebibytes * MIB));
                checkpoint();
                Ok(block)
            })
        };
        let cause = |mebibytes| take(mebibytes).unwrap_err().message;
        assert!(cause(230).ends_with("limits.query_memory is 100.0 MiB"));
        let held = [take(220).unwrap(), take(105).unwrap()];
        assert!(cause(20).ends_with("limits.memory is 200.0 MiB"));
        assert!(take(10).is_ok());
        drop(held);
        assert!(take(20).is_ok());
    }
}
