//! Finding a small set of symbols from which the wanted ones follow.
//!
//! Any order of the available symbols gives a basis, and with it one way to write each wanted
//! symbol. A basis is never larger than the data. The planner tries several orders and keeps the
//! one that touches the fewest symbols; the paper's repair is among them.

use super::algebra::Echelon;
use super::plan::{Plan, Transform};
use super::{Slot, bits, mask};
use crate::gf::{Field, Gf65536};

/// Each wanted symbol that can be had, with its coefficient for every symbol.
type Solution = Vec<(usize, Vec<Gf65536>)>;

pub fn plan(parity: &[Vec<Gf65536>], available: &[Slot], wanted: u64) -> Plan {
    let present = mask(available.iter().map(|slot| slot.symbol));
    let data = mask(0..parity[0].len());
    // Wanted symbols come first because they are read anyway, then data, which needs no solving.
    let head: Vec<usize> = bits(present & wanted).chain(bits(present & data & !wanted)).collect();
    let mut tail: Vec<usize> = bits(present & !data & !wanted).collect();
    let mut best = solve(parity, head.iter().chain(&tail), wanted);
    if wanted & !present != 0 {
        for _direction in 0..2 {
            for _start in 0..tail.len() {
                tail.rotate_left(1);
                let other = solve(parity, head.iter().chain(&tail), wanted);
                if support(&other).count_ones() < support(&best).count_ones() {
                    best = other;
                }
            }
            tail.reverse();
        }
    }
    let read = support(&best);
    let solved = mask(best.iter().map(|(symbol, _)| *symbol));
    best.retain(|(symbol, _)| read >> symbol & 1 == 0);
    let rows: Vec<Vec<_>> = best.iter().map(|(_, row)| bits(read).map(|s| row[s]).collect()).collect();
    Plan {
        reads: choose_copies(available, read),
        transform: Transform::new(&rows),
        copied: solved & read,
        computed: solved & !read,
        lost: wanted & !solved,
    }
}

fn solve<'a>(parity: &[Vec<Gf65536>], order: impl Iterator<Item = &'a usize>, wanted: u64) -> Solution {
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
    bits(wanted).filter_map(express).collect()
}

fn support(solution: &Solution) -> u64 {
    let used = |row: &[Gf65536]| mask((0..row.len()).filter(|&at| row[at] != Gf65536::ZERO));
    solution.iter().fold(0, |all, (_, row)| all | used(row))
}

/// Where a symbol is stored twice, reads it from the node that has less to send.
fn choose_copies(available: &[Slot], symbols: u64) -> Vec<Slot> {
    let mut reads: Vec<Slot> = Vec::new();
    for symbol in bits(symbols) {
        let load = |slot: &&Slot| reads.iter().filter(|read| read.node == slot.node).count();
        let slot = available.iter().filter(|slot| slot.symbol == symbol).min_by_key(load);
        reads.extend(slot.copied());
    }
    reads
}
