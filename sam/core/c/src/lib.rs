//! The SAM's core behind `muhar_core.h`. It has its own panic handler, so any use of `std` in the
//! core, or in what that uses, fails this build.

#![no_std]

extern crate alloc;

mod ffi;
mod platform;

use alloc::boxed::Box;
use core::slice;

use ffi::Bytes;
use platform::Foreign;

/// # Safety
///
/// `command` must be readable for its length.
#[unsafe(no_mangle)]
unsafe extern "C" fn muhar_execute(command: Bytes) -> Bytes {
    let command = match command.length {
        0 => &[],
        // SAFETY: the caller's promise.
        length => unsafe { slice::from_raw_parts(command.data, length) },
    };
    let reply = Box::leak(muhar_sam_core::execute(&Foreign, command).into_boxed_slice());
    Bytes {
        data: reply.as_ptr(),
        length: reply.len(),
    }
}
