use super::access::Access;
use super::algebra::Echelon;
use super::coefficients::{SHIPPED, counterexample};
use super::{Code, CodeError, Definition, Spec, bits, graph, is_good, mask, search};
use crate::gf::{APPLIED, Field, Gf65536};

/// The prime field of order `Q`, or for `Q` = 4 and 8 the binary one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Small<const Q: u8>(u8);

impl<const Q: u8> Field for Small<Q> {
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1);

    fn sub(self, other: Self) -> Self {
        Self(if Q.is_power_of_two() { self.0 ^ other.0 } else { (self.0 + Q - other.0) % Q })
    }

    fn mul(self, other: Self) -> Self {
        if Q != 4 && Q != 8 {
            return Self(self.0 * other.0 % Q);
        }
        let double = |value: u8| if value * 2 >= Q { (value * 2) ^ (Q + 3) } else { value * 2 };
        Self((0..3).rev().fold(0, |sum, bit| double(sum) ^ (self.0 * (other.0 >> bit & 1))))
    }

    fn inv(self) -> Self {
        (1..Q).map(Self).find(|other| self.mul(*other) == Self::ONE).unwrap()
    }
}

fn good_triples<const Q: u8>() -> Vec<[u8; 3]> {
    let all = (1..Q).flat_map(|a| (1..Q).flat_map(move |b| (1..Q).map(move |c| [a, b, c])));
    all.filter(|zeta| counterexample(&zeta.map(Small::<Q>)).is_none()).collect()
}

#[test]
fn the_papers_6_3_4_code_exists_over_f5_f7_and_f8_only() {
    assert_eq!(good_triples::<2>().len() + good_triples::<3>().len() + good_triples::<4>().len(), 0);
    let found = [good_triples::<5>(), good_triples::<7>(), good_triples::<8>()];
    assert_eq!(found.each_ref().map(Vec::len), [40, 72, 252]);
    // In F₈, 2 stands for the primitive element z.
    assert!(found.iter().all(|triples| triples.contains(&[1, 1, 2])));
}

#[test]
fn the_papers_10_5_6_example_decodes_and_repairs() {
    let code = Code::from_definition(Definition::Msr { zeta: vec![1, 5, 2, 1, 1] }).unwrap();
    let mut parity = [[0]; 10];
    code.encode(&[[0], [0], [1], [0], [0], [0], [0], [0], [0], [0]], &mut parity);
    assert_eq!(parity.concat(), [5, 1, 0, 0, 0, 0, 0, 1, 1, 2], "v₃ as the figure shows it");
    check_every_loss(&code);
}

#[test]
fn shipped_coefficients_are_good_over_all_subsets() {
    for (zeta, k) in SHIPPED.iter().zip(2..) {
        assert!(zeta.len() == k && is_good(zeta), "{zeta:?}");
    }
    assert!(!is_good(&[1, 1, 1]));
    assert!(is_good(&search(5, 500).unwrap()));
}

fn stripe(code: &Code) -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut symbols = vec![vec![0; 70]; code.data_symbols() + code.parity_symbols()];
    let (data, parity) = symbols.split_at_mut(code.data_symbols());
    for symbol in &mut *data {
        rng.fill(symbol);
    }
    code.encode(data, parity);
    symbols
}

/// Returns how many symbols it took to get the `wanted` ones back.
fn recover(code: &Code, stripe: &[Vec<u8>], lost: u64, wanted: u64) -> Option<usize> {
    let wanted: Vec<usize> = bits(wanted).collect();
    let plan = code.plan(|slot| lost >> slot.node & 1 == 0, &wanted).ok()?;
    assert!(plan.reads().len() <= code.data_symbols());
    assert!(plan.reads().iter().all(|slot| lost >> slot.node & 1 == 0));
    let inputs: Vec<_> = plan.reads().iter().map(|slot| &stripe[slot.symbol]).collect();
    let mut outputs = vec![vec![0; 70]; wanted.len()];
    plan.run(&inputs, &mut outputs);
    assert!(wanted.iter().map(|&symbol| &stripe[symbol]).eq(&outputs), "{code} without {lost:b}");
    Some(inputs.len())
}

fn held_by(code: &Code, nodes: u64) -> u64 {
    mask(bits(nodes).flat_map(|node| code.symbols_of(node).to_vec()))
}

fn check_loss(code: &Code, stripe: &[Vec<u8>], lost: u64) {
    let decodes = code.margin(bits(mask(0..code.nodes()) & !lost).collect()).is_some();
    assert!(decodes || lost.count_ones() as usize > code.tolerates());
    assert_eq!(recover(code, stripe, lost, mask(0..code.data_symbols())).is_some(), decodes);
    assert!(recover(code, stripe, lost, held_by(code, lost)).is_some() || !decodes);
}

fn check_every_loss(code: &Code) {
    let stripe = stripe(code);
    for lost in 0..1 << code.nodes() {
        check_loss(code, &stripe, lost);
    }
}

#[test]
fn small_codes_survive_every_loss_that_they_promise() {
    for spec in "msr:4,2,3 msr:6,3,4 msr:8,4,5 mbr:6,2,2 mbr:8,3,3 mbr:7,2,4 rs:1+1 rs:2+1 rs:5+4 oa:2+2 oa:4+2 oa:3+3".split(' ')
    {
        check_every_loss(&spec.parse().unwrap());
    }
}

#[test]
fn msr_repair_reads_half_of_each_of_the_papers_helpers() {
    let mut rng = fastrand::Rng::with_seed(3);
    for k in 2..=12 {
        let code = Code::from_spec(Spec::Msr { k }).unwrap();
        let (stripe, n) = (stripe(&code), 2 * k);
        for node in 0..n {
            assert_eq!(recover(&code, &stripe, 1 << node, held_by(&code, 1 << node)), Some(k + 1));
            let plan = code.plan(|slot| slot.node != node, code.symbols_of(node)).unwrap();
            assert_eq!(mask(plan.reads().iter().map(|slot| slot.node)).count_ones() as usize, k + 1);
        }
        check_loss(&code, &stripe, mask(rng.choose_multiple(0..n, k)));
    }
}

#[test]
fn mbr_codes_have_their_true_k_and_repair_by_copy() {
    let table = "6,2,2 8,3,3 7,2,4 10,4,4 10,4,2 12,5,2 12,5,3 16,7,3 10,3,4 12,4,3 16,6,3 24,11,2";
    for numbers in table.split(' ') {
        let code: Code = format!("mbr:{numbers}").parse().unwrap();
        let Spec::Mbr { nodes, needed, degree } = code.definition().spec() else { panic!() };
        assert_eq!(code.tolerates(), nodes - needed, "{code}");
        let stripe = stripe(&code);
        let before = APPLIED.get();
        for node in 0..nodes {
            assert_eq!(recover(&code, &stripe, 1 << node, held_by(&code, 1 << node)), Some(2 * degree));
        }
        assert_eq!(APPLIED.get(), before, "{code} ran field arithmetic");
        check_loss(&code, &stripe, mask(needed..nodes));
    }
}

/// Returns how many symbols it took.
fn check_rebuild(code: &Code, stripe: &[Vec<u8>], node: usize, lost: u64) -> usize {
    let rebuild = code.rebuild(node, |slot| lost >> slot.node & 1 == 0).unwrap();
    let inputs: Vec<_> = rebuild.reads().iter().map(|slot| &stripe[slot.symbol]).collect();
    let mut outputs = vec![vec![0; 70]; code.symbols_per_node()];
    rebuild.run(&inputs, &mut outputs);
    assert!(code.symbols_of(node).iter().map(|&symbol| &stripe[symbol]).eq(&outputs), "{code}, node {node}");
    inputs.len()
}

#[test]
fn a_node_is_rebuilt_in_the_order_of_its_symbols() {
    for spec in ["msr:6,3,4", "mbr:6,2,2", "mbr:8,3,3", "rs:4+2"] {
        let code: Code = spec.parse().unwrap();
        for node in 0..code.nodes() {
            check_rebuild(&code, &stripe(&code), node, 0);
        }
        assert_eq!(code.rebuild(code.nodes(), |_| true).err(), Some(CodeError::Undecodable));
    }
}

#[test]
fn mbr_decodes_only_the_pair_that_two_neighbours_shared() {
    let code: Code = "mbr:10,4,2".parse().unwrap();
    let plan = code.best_effort(code.slots_where(|slot| slot.node > 1), bits(held_by(&code, 0b11)).collect());
    assert_eq!((plan.copied.len(), plan.computed.len()), (4, 2));
}

/// The symbols of any M nodes follow from the checks exactly if their columns are independent.
fn is_mds(access: Access) -> bool {
    let (checks, placement) = (access.checks(), access.placement());
    let decodes = |lost: u64| {
        let mut echelon = Echelon::new(checks.len());
        let mut symbols = bits(lost).flat_map(|node| &placement[node]);
        symbols.all(|&symbol| echelon.insert(checks.iter().map(|check| check[symbol]).collect()))
    };
    (0..1_u64 << placement.len()).filter(|lost| lost.count_ones() as usize == access.parity).all(decodes)
}

fn oa_sizes() -> impl Iterator<Item = (usize, usize)> {
    let all = (0..40).flat_map(|parity| (0..40).map(move |data| (data, parity)));
    all.filter(|&(data, parity)| Access::new(data, parity).is_some())
}

#[test]
fn every_oa_code_survives_every_set_of_losses() {
    assert_eq!(oa_sizes().count(), 13 + 12 + 11);
    for (data, parity) in oa_sizes() {
        assert!(is_mds(Access::new(data, parity).unwrap()), "{data}+{parity}");
    }
}

#[test]
fn the_checks_of_oa_keep_their_weights() {
    let (access, column) =
        (Access::new(4, 2).unwrap(), |checks: &[Vec<Gf65536>], symbol: usize| -> Vec<u16> {
            checks.iter().map(|check| check[symbol].0).collect()
        });
    assert_eq!(
        column(&access.checks(), access.placement()[1][0]),
        [1, 4, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 0, 0, 0]
    );
    assert_eq!(
        column(&access.checks(), access.placement()[3][5]),
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 64, 0, 0, 1, 64]
    );
}

#[test]
fn each_node_of_each_oa_code_is_rebuilt_from_its_share_of_the_data() {
    // In thousandths: the mean, and the worst node.
    let table = "2+2 750 750, 3+2 667 667, 4+2 625 625, 5+2 600 600, 6+2 583 583, 8+2 588 625, 10+2 583 600, \
                 3+3 556 556, 4+3 548 667, 5+3 533 600, 6+3 519 556, 8+3 492 500, 9+3 481 481, \
                 4+4 438 438, 6+4 425 500, 8+4 406 438, 10+4 389 400";
    let (mut rng, mut found) = (fastrand::Rng::with_seed(1), Vec::new());
    for (data, parity) in oa_sizes() {
        let code = Code::from_spec(Spec::Oa { data, parity }).unwrap();
        let (stripe, nodes) = (stripe(&code), data + parity);
        let reads: Vec<_> = (0..nodes).map(|node| check_rebuild(&code, &stripe, node, 0)).collect();
        assert!((0..nodes).all(|node| reads[node] == code.helpers(node).len()), "{code}");
        let thousandths =
            |symbols: usize, nodes: usize| (2000 * symbols / (nodes * code.data_symbols())).div_ceil(2);
        let (mean, worst) =
            (thousandths(reads.iter().sum(), nodes), thousandths(*reads.iter().max().unwrap(), 1));
        found.push(format!("{data}+{parity} {mean} {worst}"));

        let lost = rng.choose_multiple(0..nodes, parity);
        assert!(check_rebuild(&code, &stripe, lost[0], mask(lost)) <= code.data_symbols());
        let one_symbol =
            code.plan(|slot| slot.node != 0, &[code.symbols_of(0)[rng.usize(..code.planes())]]).unwrap();
        assert!(one_symbol.reads().len() <= 3 * nodes, "{code} reads {}", one_symbol.reads().len());
    }
    for row in table.split(", ") {
        assert!(found.contains(&row.to_owned()), "{row} is not among {found:?}");
    }
}

#[test]
fn two_disjoint_cycles_break_the_papers_bound() {
    let cycle = |from: u8, len: u8| (0..len).map(move |at| (from + at, from + (at + 1) % len));
    let edges: Vec<_> = cycle(0, 4).chain(cycle(4, 6)).collect();
    assert_eq!(graph::needed(&graph::incidence(10, &edges), 5), 5);
}

#[test]
fn specs_are_read_as_people_type_them() {
    for (text, nodes, expected) in [
        (" MSR:[6, 3, 4] ", 6, "msr:6,3,4"),
        ("rs 4 + 2", 6, "rs:4+2"),
        ("mbr(6,2,2)", 6, "mbr:6,2,2"),
        ("msr", 10, "msr:10,5,6"),
        ("mbr", 7, "mbr:7,2,4"),
        ("rs", 5, "rs:3+2"),
        ("OA 8 + 2", 10, "oa:8+2"),
        ("oa", 9, "oa:6+3"),
    ] {
        assert_eq!(Spec::parse(text, Some(nodes)).unwrap().to_string(), expected);
    }
    assert_eq!(Spec::default_for(3).unwrap().to_string(), "rs:2+1");
}

#[test]
fn impossible_specs_name_the_nearest_codes() {
    for (text, hint) in [
        ("msr:7,3,4", "msr:6,3,4, msr:8,4,5"),
        ("msr:26,13,14", "msr:24,12,13"),
        ("mbr:10,3,2", "mbr:10,4,2"),
        ("mbr:6,2,3", "mbr:6,2,2"),
        ("mbr:999,0,0", "mbr:24,11,2"),
        ("oa:4+1", "oa:4+2"),
        ("oa:20+4", "rs:20+4"),
        ("oa:1+2", "oa:2+2"),
        ("oa:8+5", "oa:8+4"),
        ("rs:4+0", "rs:4+1"),
        ("rs:6,4", "rs:4+2"),
        ("raid6", "msr:6,3,4"),
    ] {
        let Err(CodeError::Impossible(why)) = text.parse::<Code>() else { panic!("{text}") };
        assert!(why.contains(hint), "{why}");
    }
}
