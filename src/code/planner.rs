//! Finding a small set of symbols from which the wanted ones follow.
//!
//! Any order of the available symbols gives a basis, and with it one way to write each wanted
//! symbol. A basis is never larger than the data. The planner tries several orders and keeps the
//! one that touches the fewest symbols; the paper's repair is among them.

use super::algebra::Echelon;
use super::plan::{Plan, Transform};
use super::{Slot, SymbolSet};
use crate::gf::{Field, Gf65536};

/// Each wanted symbol that can be had, with its coefficient for every symbol.
type Solution = Vec<(usize, Vec<Gf65536>)>;

/// With `helpers`, the code names the one other order that is worth trying: those first.
pub fn plan(
    parity: &[Vec<Gf65536>],
    available: &[Slot],
    wanted: SymbolSet,
    helpers: Option<SymbolSet>,
) -> Plan {
    let present: SymbolSet = available.iter().map(|slot| slot.symbol).collect();
    let data: SymbolSet = (0..parity[0].len()).collect();

    // Wanted symbols come first because they are read anyway, then data, which needs no solving.
    let head: Vec<usize> = (present & wanted).iter().chain(((present & data) - wanted).iter()).collect();
    let tail: Vec<usize> = (present - data - wanted).iter().collect();
    let other_orders = match helpers {
        _ if wanted.is_subset(present) => Vec::new(),
        Some(helpers) => {
            let first = (present & wanted).iter().chain(((present & helpers) - wanted).iter());
            vec![first.chain((present - helpers - wanted).iter()).collect()]
        }
        None => rotations(&tail).into_iter().map(|tail| [&head[..], &tail].concat()).collect(),
    };
    let mut best = solve(parity, head.iter().chain(&tail), wanted);
    for order in other_orders {
        let other = solve(parity, order.iter(), wanted);
        if support(&other).len() < support(&best).len() {
            best = other;
        }
    }

    let read = support(&best);
    let solved: SymbolSet = best.iter().map(|(symbol, _)| *symbol).collect();
    best.retain(|(symbol, _)| !read.contains(*symbol));
    let rows: Vec<Vec<_>> = best.iter().map(|(_, row)| read.iter().map(|s| row[s]).collect()).collect();
    Plan {
        reads: choose_copies(available, read),
        transform: Transform::new(&rows),
        copied: solved & read,
        computed: solved - read,
        lost: wanted - solved,
    }
}

/// From each start, forwards and then backwards.
fn rotations(symbols: &[usize]) -> Vec<Vec<usize>> {
    let (mut order, mut all) = (symbols.to_vec(), Vec::new());
    for _direction in 0..2 {
        for _start in 0..order.len() {
            order.rotate_left(1);
            all.push(order.clone());
        }
        order.reverse();
    }
    all
}

fn solve<'a>(parity: &[Vec<Gf65536>], order: impl Iterator<Item = &'a usize>, wanted: SymbolSet) -> Solution {
    let data = parity[0].len();
    let generator = |symbol: usize| {
        let mut row = vec![Gf65536::ZERO; 2 * data + parity.len()];
        match symbol.checked_sub(data) {
            Some(index) => row[..data].copy_from_slice(&parity[index]),
            None => row[symbol] = Gf65536::ONE,
        }
        row
    };
    let mut echelon = Echelon::new(data);
    for &symbol in order {
        let mut row = generator(symbol);
        row[data + symbol] = Gf65536::ONE;
        echelon.insert(row);
    }
    let express = |symbol| {
        let mut row = generator(symbol);
        echelon.reduce(&mut row).is_none().then(|| (symbol, row.split_off(data)))
    };
    wanted.iter().filter_map(express).collect()
}

/// The symbols that a solution reads.
fn support(solution: &Solution) -> SymbolSet {
    let terms = solution.iter().flat_map(|(_, row)| row.iter().enumerate());
    terms.filter(|(_, coefficient)| **coefficient != Gf65536::ZERO).map(|(symbol, _)| symbol).collect()
}

/// Where a symbol is stored twice, reads it from the node that has less to send.
fn choose_copies(available: &[Slot], symbols: SymbolSet) -> Vec<Slot> {
    let mut reads: Vec<Slot> = Vec::new();
    for symbol in symbols.iter() {
        let load = |slot: &&Slot| reads.iter().filter(|read| read.node == slot.node).count();
        let slot = available.iter().filter(|slot| slot.symbol == symbol).min_by_key(load);
        reads.extend(slot.copied());
    }
    reads
}
