//! Gaussian elimination over any finite field.

use crate::gf::Field;

/// The matrix that applies `first` and then `second`.
pub fn product<F: Field>(second: &[Vec<F>], first: &[Vec<F>]) -> Vec<Vec<F>> {
    let combine = |factors: &Vec<F>| {
        let mut sum = vec![F::ZERO; first[0].len()];
        for (&factor, row) in factors.iter().zip(first).filter(|(factor, _)| **factor != F::ZERO) {
            let negative = F::ZERO.sub(factor);
            for (total, &value) in sum.iter_mut().zip(row) {
                *total = total.sub(negative.mul(value));
            }
        }
        sum
    };
    second.iter().map(combine).collect()
}

/// Independent rows in echelon form. Only the first `width` columns hold pivots; any further ones
/// ride along, which is how a caller learns what combination of rows gave a result.
pub struct Echelon<F> {
    width: usize,
    rows: Vec<(usize, Vec<F>)>,
}

impl<F: Field> Echelon<F> {
    pub fn new(width: usize) -> Self {
        Self { width, rows: Vec::new() }
    }

    /// Subtracts the span from `row`, and returns the first column that it could not clear.
    pub fn reduce(&self, row: &mut [F]) -> Option<usize> {
        for (pivot, basis) in &self.rows {
            let factor = row[*pivot];
            if factor != F::ZERO {
                for (value, &other) in row.iter_mut().zip(basis).skip(*pivot) {
                    *value = value.sub(factor.mul(other));
                }
            }
        }
        row[..self.width].iter().position(|&value| value != F::ZERO)
    }

    /// Adds `row` if it is independent of those before it.
    pub fn insert(&mut self, mut row: Vec<F>) -> bool {
        let Some(pivot) = self.reduce(&mut row) else { return false };
        let scale = row[pivot].inv();
        for value in &mut row {
            *value = value.mul(scale);
        }
        self.rows.push((pivot, row));
        true
    }
}
