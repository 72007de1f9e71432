//! A matrix over GF(2⁸), compiled into the sums and products that the kernels run.

use super::kernel::{Band, Factor, Product, Row};
use super::tier::Tier;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

#[cfg(test)]
thread_local! {
    /// How often this thread has run field arithmetic on buffers.
    pub static APPLIED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// More outputs than this do not fit in sixteen registers.
const BAND_ROWS_MAX: usize = 4;

const CACHE_LINE: usize = 64;

#[derive(Debug)]
pub struct Matrix {
    inputs: usize,
    outputs: usize,
    bands: Vec<Band>,
}

impl Matrix {
    /// Each row holds one output's coefficient for every input.
    pub fn new(rows: &[Vec<u8>]) -> Self {
        let mut first = 0;
        let band = |height| {
            first += height;
            compile(rows, first - height, height)
        };
        let bands = band_heights(rows).into_iter().map(band).collect();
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

    /// Applies `second` to this matrix's product, a part at a time, so that what lies between stays in cache.
    pub fn apply_then(&self, second: &Self, tier: Tier, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        const PART: usize = 2048;
        thread_local!(static BETWEEN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let len = outputs.first().map_or(0, |output| output.len());
        assert!(inputs.iter().all(|input| input.len() == len), "symbols differ in length");
        assert!(outputs.iter().all(|output| output.len() == len), "symbols differ in length");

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
                second.apply(
                    tier,
                    &sums.iter().map(|sum| &**sum).collect::<Vec<_>>(),
                    &mut part_of_mut(outputs, &range),
                );
            }
        });
    }

    #[cfg(test)]
    pub(super) fn bands(&self) -> &[Band] {
        &self.bands
    }
}

fn part_of<'a>(buffers: &[&'a [u8]], range: &Range<usize>) -> Vec<&'a [u8]> {
    buffers.iter().map(|buffer| &buffer[range.clone()]).collect()
}

fn part_of_mut<'a>(buffers: &'a mut [&mut [u8]], range: &Range<usize>) -> Vec<&'a mut [u8]> {
    buffers.iter_mut().map(|buffer| &mut buffer[range.clone()]).collect()
}

/// Divides the rows into bands, so that all of them together cost least.
fn band_heights(rows: &[Vec<u8>]) -> Vec<usize> {
    // By the number of first rows: their least cost, and the height of their last band.
    let mut best = vec![(0, 0)];
    for end in 1..=rows.len() {
        let with_last = |height: usize| (best[end - height].0 + cost(&rows[end - height..end]), height);
        best.extend((1..=end.min(BAND_ROWS_MAX)).map(with_last).min());
    }
    let (mut heights, mut end) = (Vec::new(), rows.len());
    while end > 0 {
        heights.insert(0, best[end].1);
        end -= best[end].1;
    }
    heights
}

fn is_shared(rows: &[Vec<u8>], input: usize) -> bool {
    rows.len() > 1 && rows.iter().all(|row| row[input] > 1)
}

/// The inputs that one of the `rows` shares with no other, by their coefficient.
fn own_terms(rows: &[Vec<u8>], row: &[u8]) -> BTreeMap<u8, Vec<usize>> {
    let mut terms: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for input in (0..row.len()).filter(|&input| row[input] != 0 && !is_shared(rows, input)) {
        terms.entry(row[input]).or_default().push(input);
    }
    terms
}

fn compile(rows: &[Vec<u8>], first: usize, height: usize) -> Band {
    let rows = &rows[first..first + height];
    let shared: Vec<usize> = (0..rows[0].len()).filter(|&input| is_shared(rows, input)).collect();
    let factors = shared.iter().flat_map(|&input| rows.iter().map(move |row| Factor::new(row[input])));
    let rest = |row: &Vec<u8>| {
        let mut terms = own_terms(rows, row);
        let ones = terms.remove(&1).unwrap_or_default();
        let product = |(value, mut others): (u8, Vec<usize>)| Product {
            factor: Factor::new(value),
            first: others.remove(0),
            others,
        };
        let mut products: Vec<_> = terms.into_iter().map(product).collect();
        products.sort_by_key(|product| product.others.len());
        Row { ones, products }
    };
    Band { first, factors: factors.collect(), rows: rows.iter().map(rest).collect(), shared }
}

/// Vector instructions per vector of each output of one band, on a tier that multiplies by table.
fn cost(rows: &[Vec<u8>]) -> usize {
    let shared = (0..rows[0].len()).filter(|&input| is_shared(rows, input)).count();
    let terms = rows.iter().flat_map(|row| own_terms(rows, row));
    shared * (3 + 4 * rows.len())
        + terms.map(|(value, inputs)| inputs.len() + if value == 1 { 0 } else { 6 }).sum::<usize>()
}
