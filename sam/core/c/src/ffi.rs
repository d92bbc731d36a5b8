//! What the platform supplies. This file and the entry point have all of the core's `unsafe`.

use alloc::vec::Vec;
use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::ffi::{c_int, c_uint};
use core::ptr;

use muhar_sam_core::Memory;
use zeroize::Zeroizing;

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Bytes {
    pub(crate) data: *const u8,
    pub(crate) length: usize,
}

unsafe extern "C" {
    safe fn muhar_alloc(size: usize, alignment: usize) -> *mut u8;
    fn muhar_free(block: *mut u8, size: usize);
    safe fn muhar_lock();
    safe fn muhar_unlock();
    safe fn muhar_halt() -> !;
    fn muhar_platform(
        call: c_uint,
        arguments: *const Bytes,
        count: usize,
        results: *mut Bytes,
    ) -> c_int;
}

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: the header asks of the two functions what this trait does.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        muhar_alloc(layout.size(), layout.align())
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is from `muhar_alloc`, with this size.
        unsafe { muhar_free(block, layout.size()) }
    }
}

struct Locked(UnsafeCell<Memory>);

// SAFETY: only `with_memory` reaches inside, under the platform's lock.
unsafe impl Sync for Locked {}

static MEMORY: Locked = Locked(UnsafeCell::new(Memory::for_device()));

#[panic_handler]
fn halt(_: &core::panic::PanicInfo<'_>) -> ! {
    muhar_halt()
}

/// The ready-made `alloc` names this. Nothing unwinds, so it is never called.
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() -> ! {
    muhar_halt()
}

pub(crate) fn with_memory<T>(change: impl FnOnce(&mut Memory) -> T) -> T {
    muhar_lock();
    // SAFETY: the lock is held, and the core never asks for its memory while it has it.
    let outcome = change(unsafe { &mut *MEMORY.0.get() });
    muhar_unlock();
    outcome
}

/// Gives the status, and the results.
pub(crate) fn call(call: c_uint, arguments: &[&[u8]]) -> (c_int, [Zeroizing<Vec<u8>>; 3]) {
    let lend = |bytes: &&[u8]| Bytes {
        data: bytes.as_ptr(),
        length: bytes.len(),
    };
    let arguments: Vec<_> = arguments.iter().map(lend).collect();
    let mut results = [Bytes {
        data: ptr::null(),
        length: 0,
    }; 3];
    // SAFETY: each pointer is good for its length, for the whole call.
    let status = unsafe {
        muhar_platform(
            call,
            arguments.as_ptr(),
            arguments.len(),
            results.as_mut_ptr(),
        )
    };
    let take = |Bytes { data, length }| match length {
        0 => Vec::new(),
        // SAFETY: the header says that it is from `muhar_alloc`, which is this program's allocator.
        _ => unsafe { Vec::from_raw_parts(data.cast_mut(), length, length) },
    };
    (status, results.map(take).map(Zeroizing::new))
}
