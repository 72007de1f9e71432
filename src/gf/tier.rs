//! Choosing a kernel at run time.

use super::bands::Multiplication;
use super::kernel::{CACHE_LINE, Program, TILE_BYTES_MAX, part_of, part_of_mut};
use super::matrix::Matrix;
use std::ops::Range;
use std::sync::LazyLock;

type Kernel = unsafe fn(&Program, &[&[u8]], &mut [&mut [u8]], usize);

/// A set of kernels that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Tier {
    name: &'static str,
    kernel: Kernel,
    /// For outputs that no cache would hold.
    streaming: Option<Kernel>,
}

/// Outputs of this size in all would only push the inputs out of the cache.
pub(super) const STREAMING_BYTES_MIN: usize = 16 << 20;

/// Where outputs are best written to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Destination {
    Cache,
    Memory,
}

impl Destination {
    pub fn of(outputs: &[&mut [u8]]) -> Self {
        let bytes = outputs.len() * outputs.first().map_or(0, |output| output.len());
        if bytes < STREAMING_BYTES_MIN { Self::Cache } else { Self::Memory }
    }
}

const PORTABLE: Tier = Tier { name: "portable", kernel: super::portable::run, streaming: None };

impl Tier {
    /// The tiers that this CPU can run, fastest first. The last is `portable`.
    pub fn available() -> Vec<Self> {
        let mut tiers = Vec::new();
        let mut offer = |present: bool, name: &'static str, kernel: Kernel, streaming: Option<Kernel>| {
            tiers.extend(present.then_some(Self { name, kernel, streaming }));
        };
        #[cfg(target_arch = "x86_64")]
        {
            use super::x86;
            let (gfni, avx2) = (is_x86_feature_detected!("gfni"), is_x86_feature_detected!("avx2"));
            let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
            offer(gfni && avx512, "gfni-avx512", x86::gfni_avx512, Some(x86::gfni_avx512_streaming));
            offer(gfni && avx2, "gfni-avx2", x86::gfni_avx2, Some(x86::gfni_avx2_streaming));
            offer(avx2, "avx2", x86::avx2, Some(x86::avx2_streaming));
            offer(is_x86_feature_detected!("ssse3"), "ssse3", x86::ssse3, None);
        }
        #[cfg(target_arch = "aarch64")]
        offer(std::arch::is_aarch64_feature_detected!("neon"), "neon", super::arm::neon, None);
        offer(true, PORTABLE.name, PORTABLE.kernel, None);
        tiers
    }

    /// The tier that all codes use: the one that the environment variable `REGENFS_KERNEL` names
    /// if this CPU has it, or else the fastest. It has passed a comparison with `portable`.
    pub fn active() -> Self {
        static ACTIVE: LazyLock<Tier> = LazyLock::new(|| {
            let forced = std::env::var("REGENFS_KERNEL").unwrap_or_default();
            let mut tiers = Tier::available();
            tiers.sort_by_key(|tier| tier.name != forced);
            tiers.into_iter().find(|tier| tier.agrees_with_portable()).unwrap_or(PORTABLE)
        });
        *ACTIVE
    }

    /// One of `gfni-avx512`, `gfni-avx2`, `avx2`, `ssse3`, `neon` and `portable`.
    pub fn name(self) -> &'static str {
        self.name
    }

    pub(super) fn multiplication(self) -> Multiplication {
        if self.name.starts_with("gfni") { Multiplication::InOneStep } else { Multiplication::ByTable }
    }

    /// Wrong parity would get a valid checksum and stay hidden until it was needed.
    fn agrees_with_portable(self) -> bool {
        let input: Vec<u8> = (0..1034_u32).map(|at| (at * 167 + at / 256) as u8).collect();

        let rows = [[2, 143, 255], [29, 3, 77], [91, 200, 6], [9, 8, 7], [1, 5, 5], [1, 1, 2]].map(Vec::from);
        let ring = [[0, 1, 1, 2, 0, 0]; 6].into_iter().zip(0..).map(|(mut row, turn)| {
            row.rotate_right(turn);
            row.to_vec()
        });
        let mut matrices =
            (1..=rows.len()).map(|height| rows[rows.len() - height..].to_vec()).chain([ring.collect()]);
        matrices.all(|rows: Vec<Vec<u8>>| {
            let inputs: Vec<_> = (0..rows[0].len()).map(|skew| &input[skew..][..1029]).collect();
            let product = |tier: Self| {
                let mut output = vec![0; rows.len() * 1029];
                let mut outputs: Vec<_> = output.chunks_mut(1029).collect();
                Matrix::tuned_for(tier, &rows).apply(tier, &inputs, &mut outputs);
                output
            };
            product(self) == product(PORTABLE)
        })
    }

    /// # Safety
    /// Every buffer must hold `len` bytes, and `program` must name only buffers that exist.
    pub(super) unsafe fn run(
        self,
        program: &Program,
        destination: Destination,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        len: usize,
    ) {
        let middle = if destination == Destination::Memory { streamable(outputs, len) } else { None };
        let (Some(streaming), Some(middle)) = (self.streaming, middle) else {
            // SAFETY: a `Tier` exists only for features that were detected.
            return unsafe { (self.kernel)(program, inputs, outputs, len) };
        };
        // Outputs are overwritten, so the ends may overlap the middle.
        let head = (middle.start > 0).then_some((self.kernel, 0..TILE_BYTES_MAX));
        let tail = (middle.end < len).then_some((self.kernel, len - TILE_BYTES_MAX..len));
        for (kernel, part) in head.into_iter().chain([(streaming, middle)]).chain(tail) {
            // SAFETY: as above, and the middle is aligned and has whole tiles.
            unsafe { kernel(program, &part_of(inputs, &part), &mut part_of_mut(outputs, &part), part.len()) }
        }
    }
}

/// The whole tiles in which all outputs are aligned alike, if they are.
fn streamable(outputs: &[&mut [u8]], len: usize) -> Option<Range<usize>> {
    if len < 2 * TILE_BYTES_MAX {
        return None;
    }
    let to_line = |output: &&mut [u8]| output.as_ptr().addr().wrapping_neg() % CACHE_LINE;
    let start = to_line(outputs.first()?);
    outputs.iter().all(|output| to_line(output) == start).then(|| start..len - (len - start) % TILE_BYTES_MAX)
}
