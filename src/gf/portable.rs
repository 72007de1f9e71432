//! The tier that runs everywhere: eight bytes in a machine word, and single bytes for short buffers.

use super::kernel::{self, Factor, Program, Vector, vector};
use std::ops::BitXor;

vector!(Word(u64; 16), zero: 0, xor: u64::bitxor, mul(value, factor) {
    // Shift and add, on all eight bytes at once.
    let (mut power, mut product, mut bits) = (value, 0, factor.value);
    while bits != 0 {
        product ^= power * u64::from(bits & 1);
        let carries = (power >> 7) & 0x0101_0101_0101_0101;
        power = ((power & 0x7f7f_7f7f_7f7f_7f7f) << 1) ^ (carries * 0x1d);
        bits >>= 1;
    }
    product
});

impl Vector for u8 {
    const BYTES: usize = 1;

    unsafe fn zero() -> Self {
        0
    }

    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { *from }
    }

    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { *to = self }
    }

    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    unsafe fn mul(self, factor: &Factor) -> Self {
        factor.low[usize::from(self & 15)] ^ factor.high[usize::from(self >> 4)]
    }
}

/// # Safety
/// As for [`kernel::run`].
pub unsafe fn run(program: &Program, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
    // SAFETY: the caller's promise.
    unsafe { kernel::run::<Word>(program, inputs, outputs, len) }
}
