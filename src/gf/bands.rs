//! Dividing a matrix into bands of rows, and each band into sums and products, at the least cost.

use super::kernel::{Band, Factor, Product, Row};
use std::collections::BTreeMap;

/// More outputs than this do not fit in sixteen registers.
const BAND_ROWS_MAX: usize = 4;

/// How a tier multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Multiplication {
    /// Several instructions, so zeros, ones and equal factors are worth telling apart.
    ByTable,
    /// As cheap as a load, so it is loads that are worth saving.
    InOneStep,
}

pub fn compile(rows: &[Vec<u8>], multiplication: Multiplication) -> Vec<Band> {
    // By the number of first rows: their least cost, and the height of their last band.
    let mut best = vec![(0, 0)];
    for end in 1..=rows.len() {
        let with_last = |height: usize| {
            (best[end - height].0 + Draft::of(&rows[end - height..end], multiplication).cost(), height)
        };
        best.extend((1..=end.min(BAND_ROWS_MAX)).map(with_last).min());
    }

    let (mut bands, mut end) = (Vec::new(), rows.len());
    while end > 0 {
        let first = end - best[end].1;
        bands.insert(0, Draft::of(&rows[first..end], multiplication).into_band(first));
        end = first;
    }
    bands
}

/// Rows that might make a band.
struct Draft<'a> {
    rows: &'a [Vec<u8>],
    multiplication: Multiplication,
    /// As in [`Band`].
    shared: Vec<usize>,
    first_adds: bool,
}

impl<'a> Draft<'a> {
    fn of(rows: &'a [Vec<u8>], multiplication: Multiplication) -> Self {
        let is_worth_sharing = |&input: &usize| match multiplication {
            _ if rows.len() == 1 => false,
            Multiplication::ByTable => rows[0][input] != 0 && rows[1..].iter().all(|row| row[input] > 1),
            Multiplication::InOneStep => rows.iter().any(|row| row[input] != 0),
        };
        let candidates: Vec<_> = (0..rows[0].len()).filter(is_worth_sharing).collect();
        let (added, multiplied): (Vec<_>, Vec<_>) =
            candidates.iter().partition(|&&input| rows[0][input] == 1);
        let (first_adds, otherwise) = match multiplication {
            Multiplication::ByTable => (added.len() > multiplied.len(), multiplied),
            Multiplication::InOneStep => (multiplied.is_empty(), candidates),
        };
        Self { rows, multiplication, shared: if first_adds { added } else { otherwise }, first_adds }
    }

    /// The inputs of a row that are not shared, by their coefficient.
    fn own_terms(&self, row: &[u8]) -> BTreeMap<u8, Vec<usize>> {
        let mut terms: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for input in
            (0..row.len()).filter(|input| row[*input] != 0 && self.shared.binary_search(input).is_err())
        {
            terms.entry(row[input]).or_default().push(input);
        }
        terms
    }

    /// In vector instructions, roughly.
    fn cost(&self) -> usize {
        let (per_shared_input, per_shared_product, per_own_input, per_own_product) = match self.multiplication
        {
            Multiplication::ByTable => (3, 4, 1, 6),
            Multiplication::InOneStep => (2, 2, 3, 2),
        };
        let multiplying_rows = self.rows.len() - usize::from(self.first_adds);
        let own = self.rows.iter().flat_map(|row| self.own_terms(row));
        let own = own
            .map(|(value, inputs)| per_own_input * inputs.len() + per_own_product * usize::from(value > 1));
        self.shared.len() * (per_shared_input + per_shared_product * multiplying_rows) + own.sum::<usize>()
    }

    fn into_band(self, first: usize) -> Band {
        let factors =
            self.shared.iter().flat_map(|&input| self.rows.iter().map(move |row| Factor::new(row[input])));
        let rest = |row: &Vec<u8>| {
            let mut terms = self.own_terms(row);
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
        let rows: Vec<_> = self.rows.iter().map(rest).collect();
        Band {
            first,
            factors: factors.collect(),
            has_own_terms: rows.iter().any(|row| !row.ones.is_empty() || !row.products.is_empty()),
            rows,
            first_adds: self.first_adds,
            shared: self.shared,
        }
    }
}
