//! Gaussian elimination over any finite field.

use crate::gf::Field;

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
