//! The coefficients ζ of the quasi-cyclic codes: the shipped sets, their proof and their search.

use super::algebra::Echelon;
use super::bits;
use crate::gf::{Field, Gf65536};

pub const K_MIN: usize = 2;
pub const K_MAX: usize = 12;

/// For k = 2 to 12. The set for k = 3 is the paper's, and [`search`] found the others. The tests
/// prove each over all k-subsets.
pub const SHIPPED: [&[u16]; K_MAX - K_MIN + 1] = [
    &[1, 1],
    &[1, 1, 2],
    &[1, 1, 150, 1],
    &[1, 1, 25, 1, 5],
    &[1, 13, 1, 1, 22, 1],
    &[191, 1, 83, 1, 1, 191, 83],
    &[1, 254, 1, 252, 254, 252, 1, 1],
    &[205, 42, 1, 247, 1, 1, 42, 205, 1],
    &[152, 1, 1, 152, 201, 152, 49704, 201, 1, 201],
    &[1, 18307, 149, 239, 1, 149, 1, 239, 239, 18307, 1],
    &[57, 19571, 10745, 1, 57, 10745, 57, 57, 1, 19571, 1, 10745],
];

/// The coefficient of v`data` in ρ`parity`.
pub fn coefficient<F: Field>(zeta: &[F], parity: usize, data: usize) -> F {
    let n = 2 * zeta.len();
    zeta.get((data + n - parity - 1) % n).copied().unwrap_or(F::ZERO)
}

/// The first set of k nodes, as a bit mask, that cannot decode.
pub fn counterexample<F: Field>(zeta: &[F]) -> Option<u64> {
    let (k, n) = (zeta.len(), 2 * zeta.len());
    let all = (1_u64 << n) - 1;
    // Rotating a subset keeps its rank, so only the least of each rotation class is tried.
    let least = |set: u64| (1..n).all(|by| (set << by | set >> (n - by)) & all >= set);
    let next = |&set: &u64| {
        let carried = set + (set & set.wrapping_neg());
        Some(carried | ((set ^ carried) >> (2 + set.trailing_zeros()))).filter(|&next| next <= all)
    };
    let mut subsets = std::iter::successors(Some((1 << k) - 1), next).filter(|&set| least(set));
    subsets.find(|&set| !decodes(zeta, set))
}

/// The nodes in `set` hold their own v, so their ρ must determine the other k.
fn decodes<F: Field>(zeta: &[F], set: u64) -> bool {
    let others = !set & ((1 << (2 * zeta.len())) - 1);
    let mut echelon = Echelon::new(zeta.len());
    bits(set).all(|node| echelon.insert(bits(others).map(|v| coefficient(zeta, node, v)).collect()))
}

/// Whether any k of the 2k nodes can decode the code with these k coefficients, for k from 2 to 12.
///
/// Values below 256 lie in GF(2⁸) modulo 0x11d. Others are low + high·y in GF(2¹⁶), where
/// y² = y + 0x20.
pub fn is_good(zeta: &[u16]) -> bool {
    let zeta: Vec<_> = zeta.iter().copied().map(Gf65536).collect();
    (K_MIN..=K_MAX).contains(&zeta.len()) && counterexample(&zeta).is_none()
}

/// Searches for the k good coefficients that encode fastest, always with the same result.
///
/// A one costs no multiplication, and equal coefficients share one. So this tries `tries` random
/// sets with a single value other than one, then with two, and so on. GF(2¹⁶) doubles the work,
/// and is used only from k = 10, where no set over GF(2⁸) is known.
pub fn search(k: usize, tries: usize) -> Option<Vec<u16>> {
    if !(K_MIN..=K_MAX).contains(&k) {
        return None;
    }
    let mut rng = fastrand::Rng::with_seed(k as u64);
    let top = if k < 10 { 0xff } else { 0xffff };
    // Subsets that refuted earlier sets refute most later ones at once.
    let mut refuters = Vec::new();
    let mut good = |zeta: &[Gf65536]| {
        if let Some(at) = refuters.iter().position(|&set| !decodes(zeta, set)) {
            refuters.swap(at, at / 2);
            return false;
        }
        counterexample(zeta).map(|set| refuters.push(set)).is_none()
    };
    (0..k).find_map(|products| {
        let candidates = (0..tries).map(|_| {
            let mut values = vec![Gf65536::ONE];
            for _ in 0..products {
                values.push(Gf65536(if rng.bool() { rng.u16(2..=0xff) } else { rng.u16(2..=top) }));
            }
            (0..k).map(|_| values[rng.usize(..values.len())]).collect::<Vec<_>>()
        });
        let best = candidates.fold(None, |best: Option<Vec<Gf65536>>, zeta| {
            let better = best.as_ref().is_none_or(|best| cost(&zeta) < cost(best));
            if better && good(&zeta) { Some(zeta) } else { best }
        });
        Some(best?.iter().map(|value| value.0).collect())
    })
}

/// Orders sets with equally many products: fewer outside GF(2⁸) first, then more ones.
fn cost(zeta: &[Gf65536]) -> (usize, usize) {
    let above = |limit: u16| zeta.iter().filter(|value| value.0 > limit).count();
    (above(0xff), above(1))
}
