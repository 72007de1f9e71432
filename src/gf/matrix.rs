//! A matrix over GF(2⁸), compiled into the sums and products that the kernels run.

use super::kernel::{Band, Factor, Product, Row};
use super::tier::Tier;

#[cfg(test)]
thread_local! {
    /// How often this thread has run field arithmetic on buffers.
    pub static APPLIED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// More outputs than this do not fit in sixteen registers.
const BAND_ROWS_MAX: usize = 4;

#[derive(Debug)]
pub struct Matrix {
    inputs: usize,
    outputs: usize,
    bands: Vec<Band>,
}

impl Matrix {
    /// Each row holds one output's coefficient for every input.
    pub fn new(rows: &[Vec<u8>]) -> Self {
        let mut bands = Vec::new();
        let mut first = 0;
        while first < rows.len() {
            let left = rows.len() - first;
            let height = left.div_ceil(left.div_ceil(BAND_ROWS_MAX));
            let alone = compile(rows, first, 1);
            let apart: usize = (first..first + height).map(|at| cost(&compile(rows, at, 1))).sum();
            let together = compile(rows, first, height);
            let band = if cost(&together) < apart { together } else { alone };
            first += band.rows.len();
            bands.push(band);
        }
        Self { inputs: rows.first().map_or(0, Vec::len), outputs: rows.len(), bands }
    }

    /// Overwrites `outputs` with the product. All buffers must have one length.
    pub fn apply(&self, tier: Tier, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else { return };
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert!(inputs.iter().all(|input| input.len() == len), "symbols differ in length");
        assert!(outputs.iter().all(|output| output.len() == len), "symbols differ in length");
        #[cfg(test)]
        APPLIED.set(APPLIED.get() + 1);
        // SAFETY: the bands name only inputs and outputs within the counts checked above, and
        // every buffer holds `len` bytes.
        unsafe { tier.run(&self.bands, inputs, outputs, len) }
    }

    #[cfg(test)]
    pub(super) fn bands(&self) -> &[Band] {
        &self.bands
    }
}

fn compile(rows: &[Vec<u8>], first: usize, height: usize) -> Band {
    let rows = &rows[first..first + height];
    let shared: Vec<usize> =
        (0..rows[0].len()).filter(|&input| height > 1 && rows.iter().all(|row| row[input] > 1)).collect();
    let factors = shared.iter().flat_map(|&input| rows.iter().map(move |row| Factor::new(row[input])));
    let rest = |row: &Vec<u8>| {
        let with = |value: u8| -> Vec<usize> {
            (0..row.len()).filter(|input| row[*input] == value && !shared.contains(input)).collect()
        };
        let mut values: Vec<u8> = row.iter().copied().filter(|&value| value > 1).collect();
        values.sort_unstable();
        values.dedup();
        let products = values.into_iter().filter_map(|value| {
            let inputs = with(value);
            let (&first, others) = inputs.split_first()?;
            Some(Product { factor: Factor::new(value), first, others: others.to_vec() })
        });
        let mut products: Vec<_> = products.collect();
        products.sort_by_key(|product| product.others.len());
        Row { ones: with(1), products }
    };
    Band { first, factors: factors.collect(), rows: rows.iter().map(rest).collect(), shared }
}

/// Vector instructions per vector of each output, on a tier that multiplies by table.
fn cost(band: &Band) -> usize {
    let row = |row: &Row| {
        row.ones.len() + row.products.iter().map(|product| 7 + product.others.len()).sum::<usize>()
    };
    band.shared.len() * (3 + 4 * band.rows.len()) + band.rows.iter().map(row).sum::<usize>()
}
