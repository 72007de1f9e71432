//! A matrix over GF(2⁸), compiled into the sums and products that the kernels run.

use super::bands;
use super::kernel::{CACHE_LINE, Program, part_of, part_of_mut};
use super::ring::Ring;
use super::tier::{Destination, Tier};
use std::cell::RefCell;

#[cfg(test)]
thread_local! {
    /// How often this thread has run field arithmetic on buffers.
    pub static APPLIED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[derive(Debug)]
pub struct Matrix {
    inputs: usize,
    outputs: usize,
    program: Program,
}

impl Matrix {
    /// Each row holds one output's coefficient for every input.
    pub fn new(rows: &[Vec<u8>]) -> Self {
        Self::tuned_for(Tier::active(), rows)
    }

    /// It gives the same result on any other tier.
    pub(super) fn tuned_for(tier: Tier, rows: &[Vec<u8>]) -> Self {
        let bands = bands::compile(rows, tier.multiplication());
        Self {
            inputs: rows.first().map_or(0, Vec::len),
            outputs: rows.len(),
            program: Program { bands, ring: Ring::of(rows) },
        }
    }

    /// Overwrites `outputs` with the product. All buffers must have one length.
    pub fn apply(&self, tier: Tier, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.apply_to(Destination::of(outputs), tier, inputs, outputs);
    }

    fn apply_to(&self, destination: Destination, tier: Tier, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else { return };
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert!(inputs.iter().all(|input| input.len() == len), "symbols differ in length");
        assert!(outputs.iter().all(|output| output.len() == len), "symbols differ in length");
        #[cfg(test)]
        APPLIED.set(APPLIED.get() + 1);
        // SAFETY: the bands name only inputs and outputs within the counts checked above, and
        // every buffer holds `len` bytes.
        unsafe { tier.run(&self.program, destination, inputs, outputs, len) }
    }

    /// Applies `second` to this matrix's product, a part at a time, so that what lies between stays in cache.
    pub fn apply_then(&self, second: &Self, tier: Tier, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        const PART: usize = 2048;
        thread_local!(static BETWEEN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let len = outputs.first().map_or(0, |output| output.len());
        assert!(inputs.iter().all(|input| input.len() == len), "symbols differ in length");
        assert!(outputs.iter().all(|output| output.len() == len), "symbols differ in length");

        let destination = Destination::of(outputs);
        BETWEEN.with_borrow_mut(|between| {
            // An odd number of cache lines apart, so that they fall into different sets.
            let (parts, stride) = ((len / PART).max(1), 2 * PART + CACHE_LINE);
            between.resize(between.len().max(self.outputs * stride + CACHE_LINE), 0);
            let aligned = between.as_ptr().align_offset(CACHE_LINE);
            for part in 0..parts {
                let range = part * PART..if part + 1 == parts { len } else { (part + 1) * PART };
                let sums = between[aligned..].chunks_exact_mut(stride).take(self.outputs);
                let mut sums: Vec<_> = sums.map(|sum| &mut sum[..range.len()]).collect();
                self.apply(tier, &part_of(inputs, &range), &mut sums);
                second.apply_to(
                    destination,
                    tier,
                    &sums.iter().map(|sum| &**sum).collect::<Vec<_>>(),
                    &mut part_of_mut(outputs, &range),
                );
            }
        });
    }

    #[cfg(test)]
    pub(super) fn bands(&self) -> &[super::kernel::Band] {
        &self.program.bands
    }
}
