//! The 64-bit ARM tier.

use super::kernel::{self, Program, vector};
use std::arch::aarch64::{uint8x16_t, vandq_u8, vdupq_n_u8, veorq_u8, vld1q_u8, vqtbl1q_u8, vshrq_n_u8};

vector!(Neon(uint8x16_t; 16), zero: vdupq_n_u8(0), xor: veorq_u8, mul(value, factor) {
    veorq_u8(
        vqtbl1q_u8(vld1q_u8(factor.low.as_ptr()), vandq_u8(value, vdupq_n_u8(15))),
        vqtbl1q_u8(vld1q_u8(factor.high.as_ptr()), vshrq_n_u8::<4>(value)),
    )
});

/// # Safety
/// As for [`kernel::run`].
#[target_feature(enable = "neon")]
pub unsafe fn neon(program: &Program, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
    // SAFETY: the caller's promise.
    unsafe { kernel::run::<Neon>(program, inputs, outputs, len) }
}
