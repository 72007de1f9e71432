//! The one loop that every tier runs. A tier supplies only its vector instructions.
//!
//! The loop walks all outputs over one short round at a time, so each input is fetched from memory
//! once. Where multiplying is dear, zeros cost nothing, ones cost an XOR, and inputs with equal
//! coefficients share a product.

#![allow(clippy::inline_always)] // A tier's target features reach only the code inlined into it.

use super::field::mul;
use super::ring::Ring;
use std::ops::Range;

/// One coefficient, in the forms that the tiers multiply by.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(16))]
pub struct Factor {
    /// Products with each low nibble.
    pub low: [u8; 16],
    /// Products with each high nibble.
    pub high: [u8; 16],
    /// The bit matrix for GFNI: byte 7−i selects the input bits that make output bit i.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub affine: u64,
    pub value: u8,
}

impl Factor {
    pub fn new(value: u8) -> Self {
        let mut affine = 0;
        for output in 0..8 {
            for input in 0..8 {
                let bit = u64::from((mul(value, 1 << input) >> output) & 1);
                affine |= bit << (8 * (7 - output) + input);
            }
        }
        let table = |shift: usize| std::array::from_fn(|nibble| mul(value, (nibble << shift) as u8));
        Self { low: table(0), high: table(4), affine, value }
    }
}

/// A factor times the sum of some inputs.
#[derive(Debug)]
pub struct Product {
    pub factor: Factor,
    pub first: usize,
    pub others: Vec<usize>,
}

/// The terms of one output that it shares with no other.
#[derive(Debug)]
pub struct Row {
    pub ones: Vec<usize>,
    /// Those with the fewest inputs first.
    pub products: Vec<Product>,
}

/// One to four consecutive outputs that are summed in registers together.
#[derive(Debug)]
pub struct Band {
    pub first: usize,
    /// Inputs that every row multiplies, and so are loaded and split only once.
    pub shared: Vec<usize>,
    /// Whether the first row only adds them.
    pub first_adds: bool,
    /// Whether any of the `rows` is not empty.
    pub has_own_terms: bool,
    /// For each shared input, a factor per row.
    pub factors: Vec<Factor>,
    pub rows: Vec<Row>,
}

/// A matrix, as the kernels run it.
#[derive(Debug)]
pub struct Program {
    pub bands: Vec<Band>,
    /// The same once more, if it has that shape.
    pub ring: Option<Ring>,
}

impl Band {
    /// For a single row whose products have one or two inputs: how many ones it has, and how many
    /// products of each kind.
    fn short_shape(&self) -> Option<(usize, usize, usize)> {
        let [row] = &self.rows[..] else { return None };
        let with =
            |others: usize| row.products.iter().filter(|product| product.others.len() == others).count();
        (with(0) + with(1) == row.products.len()).then_some((row.ones.len(), with(0), with(1)))
    }
}

/// A register of bytes. Every method needs the CPU features of its tier, and pointers that are
/// valid for `BYTES` bytes, at any alignment.
pub trait Vector: Copy {
    const BYTES: usize;
    /// How many of them the CPU has.
    const REGISTERS: usize = 16;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn mul(self, factor: &Factor) -> Self;
}

/// Vectors of each output in one tile.
const TILE: usize = 8;
pub const CACHE_LINE: usize = 64;
pub const TILE_BYTES_MAX: usize = TILE * CACHE_LINE;
/// Bytes of each buffer that all bands finish before any goes on.
const ROUND: usize = 4096;

/// # Safety
/// The CPU must run `V`, every buffer must hold `len` bytes, and `program` must name only buffers
/// that exist.
#[inline(always)]
pub unsafe fn run<V: Vector>(program: &Program, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
    let (bands, tile) = (&program.bands, TILE * V::BYTES);
    // SAFETY: each call covers bytes below `len` only; the rest is the caller's promise.
    unsafe {
        if len < tile {
            for at in 0..len {
                for band in bands {
                    step::<u8, 1, 1, 1>(band, inputs, outputs, at);
                }
            }
            return;
        }
        if let Some(ring) = &program.ring
            && ring.run::<V>(inputs, outputs, len)
        {
            return;
        }
        for round in (0..len).step_by(ROUND) {
            // Outputs are overwritten, never added to, so the last tile may overlap the one before.
            let tiles = (round..len.min(round + ROUND)).step_by(tile).map(|at| at.min(len - tile));
            for band in bands {
                let tiles = tiles.clone();
                match band.short_shape() {
                    Some((2, 0, 0)) => short::<V, 2, 0, 0>(band, inputs, outputs, tiles),
                    Some((2, 1, 0)) => short::<V, 2, 1, 0>(band, inputs, outputs, tiles),
                    Some((3, 1, 0)) => short::<V, 3, 1, 0>(band, inputs, outputs, tiles),
                    Some((3, 2, 0)) => short::<V, 3, 2, 0>(band, inputs, outputs, tiles),
                    Some((4, 2, 0)) => short::<V, 4, 2, 0>(band, inputs, outputs, tiles),
                    Some((3, 0, 2)) => short::<V, 3, 0, 2>(band, inputs, outputs, tiles),
                    Some((4, 0, 2)) => short::<V, 4, 0, 2>(band, inputs, outputs, tiles),
                    Some((4, 1, 2)) => short::<V, 4, 1, 2>(band, inputs, outputs, tiles),
                    _ if V::REGISTERS > 16 => {
                        for at in tiles {
                            step::<V, TILE, 4, 4>(band, inputs, outputs, at);
                        }
                    }
                    _ => {
                        for at in tiles {
                            step::<V, TILE, 4, 2>(band, inputs, outputs, at);
                        }
                    }
                }
            }
        }
    }
}

/// A row as short as those of the shipped codes up to k = 9 keeps all its pointers and tables in registers.
#[inline(always)]
unsafe fn short<V: Vector, const ONES: usize, const SINGLES: usize, const PAIRS: usize>(
    band: &Band,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    tiles: impl Iterator<Item = usize>,
) {
    let (row, target) = (&band.rows[0], outputs[band.first].as_mut_ptr());
    let ones: [_; ONES] = std::array::from_fn(|i| inputs[row.ones[i]].as_ptr());
    let first = |i: usize| (inputs[row.products[i].first].as_ptr(), row.products[i].factor);
    let singles: [_; SINGLES] = std::array::from_fn(first);
    let pairs: [_; PAIRS] =
        std::array::from_fn(|i| (first(SINGLES + i), inputs[row.products[SINGLES + i].others[0]].as_ptr()));
    for tile in tiles {
        for at in (0..TILE).map(|w| tile + w * V::BYTES) {
            // SAFETY: as for `run`.
            unsafe {
                let mut sum = V::zero();
                for ((source, factor), other) in &pairs {
                    sum = sum.xor(V::load(source.add(at)).xor(V::load(other.add(at))).mul(factor));
                }
                for (source, factor) in &singles {
                    sum = sum.xor(V::load(source.add(at)).mul(factor));
                }
                for source in ones {
                    sum = sum.xor(V::load(source.add(at)));
                }
                sum.store(target.add(at));
            }
        }
    }
}

/// One tile of `W1` vectors. Bands of two rows take `W2` vectors at a time, taller ones `W4`.
#[inline(always)]
unsafe fn step<V: Vector, const W1: usize, const W2: usize, const W4: usize>(
    band: &Band,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    at: usize,
) {
    let parts = |width: usize| (0..W1 / width).map(move |part| at + part * width * V::BYTES);
    // SAFETY: the parts together cover exactly the caller's tile.
    unsafe {
        match band.rows.len() {
            1 => sum::<V, 1, W1>(band, inputs, outputs, at),
            2 => {
                for at in parts(W2) {
                    sum::<V, 2, W2>(band, inputs, outputs, at);
                }
            }
            3 => {
                for at in parts(W4) {
                    sum::<V, 3, W4>(band, inputs, outputs, at);
                }
            }
            _ => {
                for at in parts(W4) {
                    sum::<V, 4, W4>(band, inputs, outputs, at);
                }
            }
        }
    }
}

/// `W` vectors of each of the band's `R` outputs.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant ranges unroll into registers.
unsafe fn sum<V: Vector, const R: usize, const W: usize>(
    band: &Band,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    at: usize,
) {
    // SAFETY: as for `run`; a band has `R` rows, and `R` factors for each shared input.
    unsafe {
        let source = |input: usize| inputs.get_unchecked(input).as_ptr().add(at);
        let sums = match (R, band.first_adds) {
            (1, _) => [[V::zero(); W]; R],
            (_, true) => shared_sums::<V, R, W, 1>(band, inputs, at),
            (_, false) => shared_sums::<V, R, W, 0>(band, inputs, at),
        };
        if R > 1 && !band.has_own_terms {
            // The loop below is too long to be unrolled, and so takes the sums through memory.
            for r in 0..R {
                store(&sums[r], outputs.get_unchecked_mut(band.first + r).as_mut_ptr().add(at));
            }
            return;
        }
        for r in 0..R {
            let (row, mut total) = (band.rows.get_unchecked(r), sums[r]);
            for product in &row.products {
                // At most four at a time, which leaves registers for the tables.
                for part in (0..W).step_by(4) {
                    let mut values = [V::zero(); 4];
                    let values = &mut values[..W.min(4)];
                    add(values, source(product.first).add(part * V::BYTES));
                    for &input in &product.others {
                        add(values, source(input).add(part * V::BYTES));
                    }
                    for w in 0..W.min(4) {
                        total[part + w] = total[part + w].xor(values[w].mul(&product.factor));
                    }
                }
            }
            for &input in &row.ones {
                add(&mut total, source(input));
            }
            store(&total, outputs.get_unchecked_mut(band.first + r).as_mut_ptr().add(at));
        }
    }
}

/// The first `ADDING` rows have the factor one.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant ranges unroll into registers.
unsafe fn shared_sums<V: Vector, const R: usize, const W: usize, const ADDING: usize>(
    band: &Band,
    inputs: &[&[u8]],
    at: usize,
) -> [[V; W]; R] {
    // With AVX-512, one instruction adds two products.
    let paired = if V::REGISTERS > 16 && W <= 4 { band.shared.len() / 2 * 2 } else { 0 };
    // SAFETY: as for `sum`.
    unsafe {
        let mut sums = [[V::zero(); W]; R];
        for (pair, factors) in band.shared[..paired].chunks_exact(2).zip(band.factors.chunks_exact(2 * R)) {
            let (mut first, mut second) = ([V::zero(); W], [V::zero(); W]);
            add(&mut first, inputs.get_unchecked(pair[0]).as_ptr().add(at));
            add(&mut second, inputs.get_unchecked(pair[1]).as_ptr().add(at));
            for r in 0..R {
                for w in 0..W {
                    let (a, b) = if r < ADDING {
                        (first[w], second[w])
                    } else {
                        (first[w].mul(&factors[r]), second[w].mul(&factors[R + r]))
                    };
                    sums[r][w] = sums[r][w].xor(a).xor(b);
                }
            }
        }
        for (&input, factors) in band.shared[paired..].iter().zip(band.factors[paired * R..].chunks_exact(R))
        {
            let mut values = [V::zero(); W];
            add(&mut values, inputs.get_unchecked(input).as_ptr().add(at));
            for r in 0..R {
                for w in 0..W {
                    sums[r][w] =
                        sums[r][w].xor(if r < ADDING { values[w] } else { values[w].mul(&factors[r]) });
                }
            }
        }
        sums
    }
}

#[inline(always)]
unsafe fn store<V: Vector>(sums: &[V], to: *mut u8) {
    for (w, sum) in sums.iter().enumerate() {
        // SAFETY: the caller's tile holds as many vectors at `to` as there are sums.
        unsafe { sum.store(to.add(w * V::BYTES)) }
    }
}

#[inline(always)]
unsafe fn add<V: Vector>(sums: &mut [V], from: *const u8) {
    for (w, sum) in sums.iter_mut().enumerate() {
        // SAFETY: the caller's tile holds as many vectors at `from` as there are sums.
        *sum = unsafe { sum.xor(V::load(from.add(w * V::BYTES))) };
    }
}

pub fn part_of<'a>(buffers: &[&'a [u8]], range: &Range<usize>) -> Vec<&'a [u8]> {
    buffers.iter().map(|buffer| &buffer[range.clone()]).collect()
}

pub fn part_of_mut<'a>(buffers: &'a mut [&mut [u8]], range: &Range<usize>) -> Vec<&'a mut [u8]> {
    buffers.iter_mut().map(|buffer| &mut buffer[range.clone()]).collect()
}

/// Implements [`Vector`] for a new wrapper of a register type, from one expression per method.
macro_rules! vector {
    ($name:ident($register:ty; $registers:literal), zero: $zero:expr, xor: $xor:expr,
     mul($value:ident, $factor:ident) $mul:block) => {
        #[derive(Clone, Copy)]
        struct $name($register);

        #[allow(unused_unsafe, clippy::inline_always, clippy::cast_ptr_alignment)]
        impl $crate::gf::kernel::Vector for $name {
            const BYTES: usize = size_of::<$register>();
            const REGISTERS: usize = $registers;

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { $zero })
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { from.cast::<$register>().read_unaligned() })
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the trait's contract.
                unsafe { to.cast::<$register>().write_unaligned(self.0) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the trait's contract.
                Self(unsafe { $xor(self.0, other.0) })
            }

            #[inline(always)]
            unsafe fn mul(self, $factor: &$crate::gf::kernel::Factor) -> Self {
                let $value = self.0;
                // SAFETY: the trait's contract; a factor's tables hold sixteen bytes each.
                Self(unsafe { $mul })
            }
        }
    };
}
pub(super) use vector;
