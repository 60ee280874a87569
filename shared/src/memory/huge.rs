//! Takes the largest blocks straight from the system.

use std::alloc::{GlobalAlloc, Layout, System};

/// From this size on, glibc always gives a block a mapping of its own.
pub(super) const HUGE: usize = 32 << 20;

/// The system grows a huge block without a copy, and takes a freed one back at once. An allocator that
/// copies and keeps them holds twice what a growing vector needs.
pub struct HugeFromSystem<A>(pub A);

// SAFETY: a block's size alone decides which allocator it comes from, and so which it returns to.
#[expect(unsafe_code, reason = "an allocator handles raw memory")]
unsafe impl<A: GlobalAlloc> GlobalAlloc for HugeFromSystem<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match layout.size() < HUGE {
            true => unsafe { self.0.alloc(layout) },
            false => unsafe { System.alloc(layout) },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match layout.size() < HUGE {
            true => unsafe { self.0.alloc_zeroed(layout) },
            false => unsafe { System.alloc_zeroed(layout) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match layout.size() < HUGE {
            true => unsafe { self.0.dealloc(block, layout) },
            false => unsafe { System.dealloc(block, layout) },
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (layout.size() < HUGE, size < HUGE) {
            (true, true) => unsafe { self.0.realloc(block, layout, size) },
            (false, false) => unsafe { System.realloc(block, layout, size) },
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}
