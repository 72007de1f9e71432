use super::field::{Field, Gf65536, mul};
use super::kernel::Factor;
use super::{Matrix, Tier};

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
            // The shapes that have a loop of their own.
            let shapes: [&[u8]; 8] = [
                &[1, 1],
                &[1, 1, 2],
                &[1, 1, 150, 1],
                &[1, 1, 25, 1, 5],
                &[1, 13, 1, 1, 22, 1],
                &[9, 1, 8, 1, 1, 9, 8],
                &[1, 7, 1, 6, 7, 6, 1, 1],
                &[5, 4, 1, 247, 1, 1, 4, 5, 1],
            ];
            rows.extend(
                shapes.iter().map(|shape| (0..width).map(|at| *shape.get(at).unwrap_or(&0)).collect()),
            );
            let mut data = vec![0; width * (len + skew)];
            rng.fill(&mut data);
            let inputs: Vec<_> = (0..width).map(|i| &data[i * (len + skew) + skew..][..len]).collect();
            for tier in Tier::available() {
                let mut outputs = vec![vec![0xaa; len + skew + 1]; rows.len()];
                let mut views: Vec<_> = outputs.iter_mut().map(|o| &mut o[skew..][..len]).collect();
                Matrix::new(&rows).apply(tier, &inputs, &mut views);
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
fn zeros_and_ones_are_never_multiplied() {
    let matrix = Matrix::new(&[vec![0, 1, 7, 9, 3], vec![1, 4, 7, 8, 5], vec![6, 0, 2, 3, 11]]);
    let mut factors = Vec::new();
    for band in matrix.bands() {
        factors.extend(band.factors.iter().map(|factor| factor.value));
        factors.extend(band.rows.iter().flat_map(|row| &row.products).map(|p| p.factor.value));
    }
    factors.sort_unstable();
    assert_eq!(factors, [2, 3, 3, 4, 5, 6, 7, 7, 8, 9, 11]);
}
