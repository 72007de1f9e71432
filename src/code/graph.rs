//! The regular graphs that place a minimum-bandwidth code's pairs on its nodes.

use super::{bits, mask};

pub type Edges = Vec<(u8, u8)>;

/// For each vertex, the edges that touch it, as a bit mask.
pub fn incidence(vertices: usize, edges: &[(u8, u8)]) -> Vec<u64> {
    let touches = |vertex: u8| {
        mask((0..edges.len()).filter(|&edge| edges[edge].0 == vertex || edges[edge].1 == vertex))
    };
    (0..vertices as u8).map(touches).collect()
}

/// The smallest number such that any so many of these vertices touch `k` edges. It is one more
/// than there are vertices if even all of them do not.
pub fn needed(incidence: &[u64], k: usize) -> usize {
    fn largest_short(rest: &[u64], touched: u64, k: usize) -> usize {
        let with = |at: usize| {
            let touched = touched | rest[at];
            let short = (touched.count_ones() as usize) < k;
            short.then(|| 1 + largest_short(&rest[at + 1..], touched, k))
        };
        (0..rest.len()).filter_map(with).max().unwrap_or(0)
    }
    largest_short(incidence, 0, k) + 1
}

/// Simple regular graphs to choose from, each with its true k̄. The list is always the same.
pub fn candidates(vertices: usize, degree: usize) -> impl Iterator<Item = (usize, Edges)> {
    let mut rng = fastrand::Rng::with_seed(1);
    let random = std::iter::repeat_with(move || random_graph(vertices, degree, &mut rng));
    let circulants = (1..1_u64 << (vertices / 2)).map(move |steps| {
        let joined = |step| (0..vertices).map(move |from| (from, (from + step + 1) % vertices));
        bits(steps).flat_map(joined).collect()
    });
    // The cube and the Möbius–Kantor graph are generalised Petersen graphs.
    let half = vertices / 2;
    let petersen = (1..half).map(move |step| {
        let at = |i| [(i, (i + 1) % half), (i, half + i), (half + i, half + (i + step) % half)];
        (0..half).flat_map(at).collect()
    });
    // With two edges at each vertex, nothing beats the first of these, which is one cycle.
    let (circulants, random) = if degree == 2 {
        (circulants.take(1), random.take(0))
    } else {
        (circulants.take(256), random.take(2000))
    };
    let all = petersen.chain(circulants).chain([GIRTH_FIVE.to_vec()]).chain(random);
    all.filter_map(move |pairs: Vec<(usize, usize)>| {
        let mut edges: Edges = pairs.iter().map(|&(a, b)| (a.min(b) as u8, a.max(b) as u8)).collect();
        edges.sort_unstable();
        edges.dedup();
        is_regular(vertices, degree, &edges)
            .then(|| (needed(&incidence(vertices, &edges), edges.len() / 2), edges))
    })
}

pub fn is_regular(vertices: usize, degree: usize, edges: &[(u8, u8)]) -> bool {
    2 * edges.len() == vertices * degree
        && edges.iter().all(|&(a, b)| a < b && usize::from(b) < vertices)
        && incidence(vertices, edges).iter().all(|edges| edges.count_ones() as usize == degree)
}

fn random_graph(vertices: usize, degree: usize, rng: &mut fastrand::Rng) -> Vec<(usize, usize)> {
    let mut ends: Vec<usize> = (0..vertices * degree).map(|end| end / degree).collect();
    rng.shuffle(&mut ends);
    ends.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect()
}

/// A cubic graph on twelve vertices with no cycle shorter than five, which chance rarely finds.
#[rustfmt::skip]
const GIRTH_FIVE: [(usize, usize); 18] = [
    (0, 3), (0, 6), (0, 11), (1, 6), (1, 8), (1, 10), (2, 9), (2, 10), (2, 11),
    (3, 7), (3, 10), (4, 5), (4, 8), (4, 11), (5, 6), (5, 7), (7, 9), (8, 9),
];
