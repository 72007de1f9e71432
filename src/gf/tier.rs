//! Choosing a kernel at run time.

use super::kernel::Band;
use super::matrix::Matrix;
use std::sync::LazyLock;

type Kernel = unsafe fn(&[Band], &[&[u8]], &mut [&mut [u8]], usize);

/// A set of kernels that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Tier {
    name: &'static str,
    kernel: Kernel,
}

const PORTABLE: Tier = Tier { name: "portable", kernel: super::portable::run };

impl Tier {
    /// The tiers that this CPU can run, fastest first. The last is `portable`.
    pub fn available() -> Vec<Self> {
        let mut tiers = Vec::new();
        let mut offer = |present: bool, name: &'static str, kernel: Kernel| {
            tiers.extend(present.then_some(Self { name, kernel }));
        };
        #[cfg(target_arch = "x86_64")]
        {
            use super::x86;
            let (gfni, avx2) = (is_x86_feature_detected!("gfni"), is_x86_feature_detected!("avx2"));
            let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
            offer(gfni && avx512, "gfni-avx512", x86::gfni_avx512);
            offer(gfni && avx2, "gfni-avx2", x86::gfni_avx2);
            offer(avx2, "avx2", x86::avx2);
            offer(is_x86_feature_detected!("ssse3"), "ssse3", x86::ssse3);
        }
        #[cfg(target_arch = "aarch64")]
        offer(std::arch::is_aarch64_feature_detected!("neon"), "neon", super::arm::neon);
        offer(true, PORTABLE.name, PORTABLE.kernel);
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

    /// Wrong parity would get a valid checksum and stay hidden until it was needed.
    fn agrees_with_portable(self) -> bool {
        let input: Vec<u8> = (0..1031_u32).map(|at| (at * 167 + at / 256) as u8).collect();
        let inputs = [&input[..1029], &input[1..1030], &input[2..]];
        let rows = [[2, 143, 255], [29, 3, 77], [91, 200, 6], [9, 8, 7], [1, 5, 5], [1, 1, 2]].map(Vec::from);
        (1..=rows.len()).all(|height| {
            let product = |tier: Self| {
                let mut output = vec![0; height * 1029];
                let mut outputs: Vec<_> = output.chunks_mut(1029).collect();
                Matrix::new(&rows[rows.len() - height..]).apply(tier, &inputs, &mut outputs);
                output
            };
            product(self) == product(PORTABLE)
        })
    }

    /// # Safety
    /// Every buffer must hold `len` bytes, and `bands` must name only buffers that exist.
    pub(super) unsafe fn run(self, bands: &[Band], inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        // SAFETY: a `Tier` exists only for features that were detected.
        unsafe { (self.kernel)(bands, inputs, outputs, len) }
    }
}
