use super::field::{Field, Gf65536, mul};
use super::kernel::Factor;
use super::tier::STREAMING_BYTES_MIN;
use super::{Matrix, Tier};

/// The shapes that have a loop of their own.
const SHAPES: [&[u8]; 8] = [
    &[1, 1],
    &[1, 1, 2],
    &[1, 1, 150, 1],
    &[1, 1, 25, 1, 5],
    &[1, 13, 1, 1, 22, 1],
    &[9, 1, 8, 1, 1, 9, 8],
    &[1, 7, 1, 6, 7, 6, 1, 1],
    &[5, 4, 1, 247, 1, 1, 4, 5, 1],
];

#[test]
fn every_element_of_the_extension_has_an_inverse() {
    for value in (1..=u16::MAX).map(Gf65536) {
        assert_eq!(value.mul(value.inv()), Gf65536::ONE, "{value:?}");
    }
    assert_eq!(mul(0x80, 2), 0x1d);
}

#[test]
fn every_tier_matches_scalar_arithmetic_on_odd_lengths_and_alignments() {
    let mut rng = fastrand::Rng::with_seed(1);
    for len in (0..70).chain([127, 128, 255, 256, 257, 511, 512, 513, 1000, 2044, 4088, 9001]) {
        for dense in [false, true] {
            let (width, height, skew) = (rng.usize(1..12), rng.usize(1..10), rng.usize(0..64));
            let mut value = || if dense || rng.bool() { rng.u8(..) } else { rng.u8(0..4) };
            let mut rows: Vec<Vec<u8>> = (0..height).map(|_| (0..width).map(|_| value()).collect()).collect();
            rows.extend(
                SHAPES.iter().map(|shape| (0..width).map(|at| *shape.get(at).unwrap_or(&0)).collect()),
            );
            if len % 2 == 0 {
                rows[0].fill(1);
            }
            let mut data = vec![0; width * (len + skew)];
            rng.fill(&mut data);
            let inputs: Vec<_> = (0..width).map(|i| &data[i * (len + skew) + skew..][..len]).collect();
            for tier in Tier::available() {
                let mut outputs = vec![vec![0xaa; len + skew + 1]; rows.len()];
                let mut views: Vec<_> = outputs.iter_mut().map(|o| &mut o[skew..][..len]).collect();
                Matrix::tuned_for(tier, &rows).apply(tier, &inputs, &mut views);
                for (row, output) in rows.iter().zip(&outputs) {
                    let byte = |at| row.iter().zip(&inputs).fold(0, |s, (c, i)| s ^ mul(*c, i[at]));
                    let mut expected = vec![0xaa; skew];
                    expected.extend((0..len).map(byte).chain([0xaa]));
                    assert!(*output == expected, "{} at length {len}", tier.name());
                }
            }
        }
    }
}

fn ring(values: &[u8]) -> Vec<Vec<u8>> {
    let size = 2 * values.len();
    let entry =
        |row: usize, column: usize| values.get((column + size - row - 1) % size).copied().unwrap_or(0);
    (0..size).map(|row| (0..size).map(|column| entry(row, column)).collect()).collect()
}

/// With each output `skew` bytes past a cache line. The bytes around them must stay as they are.
fn expect_all_tiers_alike(rows: &[Vec<u8>], len: usize, skew: usize) {
    let stride = (len + 64).next_multiple_of(64);
    let mut data = vec![0; rows[0].len() * len];
    fastrand::Rng::with_seed(2).fill(&mut data);
    let inputs: Vec<_> = data.chunks(len).collect();
    let product = |tier: Tier| {
        let mut all = vec![0xaa; rows.len() * stride + 64];
        let start = all.as_ptr().align_offset(64);
        let all_aligned = &mut all[start..][..rows.len() * stride];
        let mut outputs: Vec<_> =
            all_aligned.chunks_mut(stride).map(|output| &mut output[skew..][..len]).collect();
        Matrix::tuned_for(tier, rows).apply(tier, &inputs, &mut outputs);
        all_aligned.to_vec()
    };
    let mut tiers = Tier::available();
    let expected = product(tiers.pop().unwrap());
    for tier in tiers {
        assert!(product(tier) == expected, "{} with {:?} at length {len}", tier.name(), rows[0]);
    }
}

#[test]
fn every_tier_turns_rings_alike() {
    for values in SHAPES {
        for (len, skew) in [(512, 0), (577, 3), (4088, 0)] {
            expect_all_tiers_alike(&ring(values), len, skew);
        }
    }
}

#[test]
fn every_tier_writes_outputs_past_the_cache_alike() {
    for (rows, skew) in
        [(ring(SHAPES[1]), 0), (ring(SHAPES[3]), 17), (vec![vec![2, 3], vec![4, 1], vec![9, 7]], 48)]
    {
        expect_all_tiers_alike(&rows, STREAMING_BYTES_MIN / rows.len() + 777, skew);
    }
}

/// Holds on CPUs without GFNI too: this is the instruction as its manual defines it.
#[test]
fn gfni_matrices_multiply() {
    for (a, b) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
        let bytes = Factor::new(a).affine.to_le_bytes();
        let product: u32 = (0..8).map(|bit| ((bytes[7 - bit] & b).count_ones() & 1) << bit).sum();
        assert_eq!(product, u32::from(mul(a, b)));
    }
}

#[test]
fn zeros_and_ones_are_never_multiplied_by_table() {
    let portable = Tier::available().pop().unwrap();
    let matrix =
        Matrix::tuned_for(portable, &[vec![0, 1, 7, 9, 3], vec![1, 4, 7, 8, 5], vec![6, 0, 2, 3, 11]]);
    let mut factors = Vec::new();
    for band in matrix.bands() {
        let is_added = |at: &usize| band.first_adds && at.is_multiple_of(band.rows.len());
        factors.extend((0..band.factors.len()).filter(|at| !is_added(at)).map(|at| band.factors[at].value));
        factors.extend(band.rows.iter().flat_map(|row| &row.products).map(|p| p.factor.value));
    }
    factors.sort_unstable();
    assert_eq!(factors, [2, 3, 3, 4, 5, 6, 7, 7, 8, 9, 11]);
}
