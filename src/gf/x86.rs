//! The x86-64 tiers.

use super::kernel::{self, Factor, Program, Vector, vector};
#[allow(clippy::wildcard_imports)]
use std::arch::x86_64::*;

vector!(Ssse3(__m128i; 16), zero: _mm_setzero_si128(), xor: _mm_xor_si128, mul(value, factor) {
    let mask = _mm_set1_epi8(15);
    let low = _mm_loadu_si128(factor.low.as_ptr().cast());
    let high = _mm_loadu_si128(factor.high.as_ptr().cast());
    _mm_xor_si128(
        _mm_shuffle_epi8(low, _mm_and_si128(value, mask)),
        _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64(value, 4), mask)),
    )
});

vector!(Avx2(__m256i; 16), zero: _mm256_setzero_si256(), xor: _mm256_xor_si256, mul(value, factor) {
    let mask = _mm256_set1_epi8(15);
    let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.low.as_ptr().cast()));
    let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.high.as_ptr().cast()));
    _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(value, mask)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64(value, 4), mask)),
    )
});

vector!(Gfni256(__m256i; 16), zero: _mm256_setzero_si256(), xor: _mm256_xor_si256, mul(value, factor) {
    _mm256_gf2p8affine_epi64_epi8(value, _mm256_set1_epi64x(factor.affine as i64), 0)
});

vector!(Gfni512(__m512i; 32), zero: _mm512_setzero_si512(), xor: _mm512_xor_si512, mul(value, factor) {
    _mm512_gf2p8affine_epi64_epi8(value, _mm512_set1_epi64(factor.affine as i64), 0)
});

macro_rules! entry {
    ($name:ident, $vector:ty, $features:literal) => {
        /// # Safety
        /// As for [`kernel::run`].
        #[target_feature(enable = $features)]
        pub unsafe fn $name(program: &Program, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
            // SAFETY: the caller's promise.
            unsafe { kernel::run::<$vector>(program, inputs, outputs, len) }
        }
    };
}

entry!(ssse3, Ssse3, "ssse3");
entry!(avx2, Avx2, "avx2");
entry!(gfni_avx2, Gfni256, "gfni,avx2");
entry!(gfni_avx512, Gfni512, "gfni,avx512f,avx512bw");

/// Implements a tier anew, with stores that go past the cache and need aligned outputs.
macro_rules! streaming {
    ($name:ident, $vector:ident of $plain:ident, $store:ident, $features:literal) => {
        #[derive(Clone, Copy)]
        struct $vector($plain);

        #[allow(clippy::inline_always, clippy::cast_ptr_alignment)]
        impl Vector for $vector {
            const BYTES: usize = $plain::BYTES;
            const REGISTERS: usize = $plain::REGISTERS;

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { $plain::zero() })
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the trait's contract. A prefetch never faults.
                unsafe {
                    _mm_prefetch::<_MM_HINT_T0>(from.wrapping_add(PREFETCH_BYTES).cast());
                    Self($plain::load(from))
                }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the trait's contract, and that of the entry below.
                unsafe { $store(to.cast(), self.0.0) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { self.0.xor(other.0) })
            }

            #[inline(always)]
            unsafe fn mul(self, factor: &Factor) -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { self.0.mul(factor) })
            }
        }

        /// # Safety
        /// As for [`kernel::run`]. Every output must also begin at a cache line, and `len` be whole tiles.
        #[target_feature(enable = $features)]
        pub unsafe fn $name(program: &Program, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
            // SAFETY: the caller's promise. The fence orders the stores before any later access.
            unsafe {
                kernel::run::<$vector>(program, inputs, outputs, len);
                _mm_sfence();
            }
        }
    };
}

const PREFETCH_BYTES: usize = 512;

streaming!(avx2_streaming, StreamingAvx2 of Avx2, _mm256_stream_si256, "avx2");
streaming!(gfni_avx2_streaming, StreamingGfni256 of Gfni256, _mm256_stream_si256, "gfni,avx2");
streaming!(gfni_avx512_streaming, StreamingGfni512 of Gfni512, _mm512_stream_si512, "gfni,avx512f,avx512bw");
