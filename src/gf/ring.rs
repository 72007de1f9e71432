//! The matrices that encode `msr` and `mbr`: each of 2k outputs is the same sum of the k inputs after it.
//!
//! With all inputs in registers, each is loaded once and not k times.

#![allow(clippy::inline_always)] // A tier's target features reach only the code inlined into it.
#![allow(clippy::needless_range_loop)] // Constant ranges unroll into registers.

use super::kernel::{Factor, Vector};

/// Vectors of each buffer in one step. With fewer, buffers that lie a multiple of 4 KiB apart evict each other.
const WIDTH: usize = 4;

/// A loop over at most 18 numbers that is sure to be unrolled, as arrays stay in registers only then.
macro_rules! unrolled {
    ($index:ident < $end:ident, $body:block) => {
        unrolled!($index, $end, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17)
    };
    ($index:ident, $end:ident, $body:block, $($number:literal)*) => {
        $(if const { $number < $end } {
            let $index: usize = $number % $end;
            $body
        })*
    };
}

#[derive(Debug)]
pub struct Ring {
    /// For the k inputs after an output.
    factors: Vec<Factor>,
    /// Has a bit for each of those that is one.
    ones: u32,
}

impl Ring {
    /// `None` for a matrix of another shape.
    pub fn of(rows: &[Vec<u8>]) -> Option<Self> {
        let (size, first) = (rows.len(), rows.first()?);
        let values = first.get(1..=size / 2).filter(|_| first.len() == size && size <= 32)?;
        let expected = |row: usize, column: usize| {
            values.get((column + 2 * size - row - 1) % size).copied().unwrap_or(0)
        };
        let is_ring = size.is_multiple_of(2)
            && (0..size).all(|row| (0..size).all(|column| rows[row][column] == expected(row, column)));
        let ones = values.iter().rev().fold(0, |ones, &value| ones << 1 | u32::from(value == 1));
        is_ring.then(|| Self { factors: values.iter().map(|&value| Factor::new(value)).collect(), ones })
    }

    /// Returns false, with nothing done, unless it is a shipped code that fits the registers.
    ///
    /// # Safety
    /// As for [`run`](super::kernel::run), and `len` must be at least a tile.
    #[inline(always)]
    pub unsafe fn run<V: Vector>(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) -> bool {
        let has_many = V::REGISTERS > 16;
        // SAFETY: the caller's promise, and there are twice as many buffers as factors.
        unsafe {
            match (self.factors.len(), self.ones) {
                _ if V::BYTES < 32 => return false,
                (2, 0b11) => self.turn::<V, 2, 4, 0b11>(inputs, outputs, len),
                (3, 0b011) => self.turn::<V, 3, 6, 0b011>(inputs, outputs, len),
                (4, 0b1011) => self.turn::<V, 4, 8, 0b1011>(inputs, outputs, len),
                (5, 0b0_1011) if has_many => self.turn::<V, 5, 10, 0b0_1011>(inputs, outputs, len),
                (6, 0b10_1101) if has_many => self.turn::<V, 6, 12, 0b10_1101>(inputs, outputs, len),
                (7, 0b001_1010) if has_many => self.turn::<V, 7, 14, 0b001_1010>(inputs, outputs, len),
                (8, 0b1100_0101) if has_many => self.turn::<V, 8, 16, 0b1100_0101>(inputs, outputs, len),
                (9, 0b1_0011_0100) if has_many => self.turn::<V, 9, 18, 0b1_0011_0100>(inputs, outputs, len),
                _ => return false,
            }
        }
        true
    }

    #[inline(always)]
    unsafe fn turn<V: Vector, const K: usize, const N: usize, const ONES: u32>(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        len: usize,
    ) {
        let factors: [Factor; K] = std::array::from_fn(|index| self.factors[index]);
        let sources: [_; N] = std::array::from_fn(|index| inputs[index].as_ptr());
        let targets: [_; N] = std::array::from_fn(|index| outputs[index].as_mut_ptr());
        // Outputs are overwritten, so the last step may overlap the one before.
        let step = WIDTH * V::BYTES;
        for at in (0..len).step_by(step).map(|at| at.min(len - step)) {
            // SAFETY: every buffer holds the vectors from `at` on.
            unsafe {
                let mut values = [[V::zero(); WIDTH]; N];
                unrolled!(index < N, {
                    for w in 0..WIDTH {
                        values[index][w] = V::load(sources[index].add(at + w * V::BYTES));
                    }
                });
                unrolled!(output < N, {
                    for w in 0..WIDTH {
                        let mut sum = V::zero();
                        unrolled!(term < K, {
                            let value = values[(output + 1 + term) % N][w];
                            sum = sum.xor(if ONES >> term & 1 == 1 {
                                value
                            } else {
                                value.mul(&factors[term])
                            });
                        });
                        sum.store(targets[output].add(at + w * V::BYTES));
                    }
                });
            }
        }
    }
}
