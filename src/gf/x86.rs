//! The x86-64 tiers.

use super::kernel::{self, Band, vector};
#[allow(clippy::wildcard_imports)]
use std::arch::x86_64::*;

vector!(Ssse3(__m128i), zero: _mm_setzero_si128(), xor: _mm_xor_si128, mul(value, factor) {
    let mask = _mm_set1_epi8(15);
    let low = _mm_loadu_si128(factor.low.as_ptr().cast());
    let high = _mm_loadu_si128(factor.high.as_ptr().cast());
    _mm_xor_si128(
        _mm_shuffle_epi8(low, _mm_and_si128(value, mask)),
        _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64(value, 4), mask)),
    )
});

vector!(Avx2(__m256i), zero: _mm256_setzero_si256(), xor: _mm256_xor_si256, mul(value, factor) {
    let mask = _mm256_set1_epi8(15);
    let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.low.as_ptr().cast()));
    let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.high.as_ptr().cast()));
    _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(value, mask)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64(value, 4), mask)),
    )
});

vector!(Gfni256(__m256i), zero: _mm256_setzero_si256(), xor: _mm256_xor_si256, mul(value, factor) {
    _mm256_gf2p8affine_epi64_epi8(value, _mm256_set1_epi64x(factor.affine as i64), 0)
});

vector!(Gfni512(__m512i), zero: _mm512_setzero_si512(), xor: _mm512_xor_si512, mul(value, factor) {
    _mm512_gf2p8affine_epi64_epi8(value, _mm512_set1_epi64(factor.affine as i64), 0)
});

macro_rules! entry {
    ($name:ident, $vector:ty, $features:literal) => {
        /// # Safety
        /// As for [`kernel::run`].
        #[target_feature(enable = $features)]
        pub unsafe fn $name(bands: &[Band], inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
            // SAFETY: the caller's promise.
            unsafe { kernel::run::<$vector>(bands, inputs, outputs, len) }
        }
    };
}

entry!(ssse3, Ssse3, "ssse3");
entry!(avx2, Avx2, "avx2");
entry!(gfni_avx2, Gfni256, "gfni,avx2");
entry!(gfni_avx512, Gfni512, "gfni,avx512f,avx512bw");
