//! The optimal-access codes `oa:K+M`, after "Explicit constructions of optimal-access MDS codes with nearly
//! optimal sub-packetization" by Min Ye and Alexander Barg.
//!
//! Each node stores one symbol in each of Mᵗ planes, whose numbers are read as t digits in base M. A node
//! watches one digit for one value, and is rebuilt from the planes that have it. Past M·t nodes, several
//! watch the same, which keeps the planes few at the price of some reads. docs/format.md has the checks.

use super::SymbolSet;
use super::algebra::Echelon;
use crate::gf::{Field, Gf65536};
use bincode::{Decode, Encode};

pub const NODES_MAX: usize = 16;
pub const PARITY: std::ops::RangeInclusive<usize> = 2..=4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Access {
    pub data: usize,
    pub parity: usize,
    digits: usize,
}

impl Access {
    /// `None` for a size that the tests do not prove.
    pub fn new(data: usize, parity: usize) -> Option<Self> {
        let is_proven = PARITY.contains(&parity) && (2..=NODES_MAX - parity).contains(&data);
        is_proven.then(|| Self {
            data,
            parity,
            digits: if parity == 2 { (data + parity).div_ceil(2).min(4) } else { 2 },
        })
    }

    pub fn is_well_formed(self) -> bool {
        Self::new(self.data, self.parity) == Some(self)
    }

    fn nodes(self) -> usize {
        self.data + self.parity
    }

    pub fn planes(self) -> usize {
        self.parity.pow(self.digits as u32)
    }

    /// Data symbols are numbered plane by plane, and so are the parity symbols after them.
    fn symbol(self, node: usize, plane: usize) -> usize {
        match node.checked_sub(self.data) {
            None => plane * self.data + node,
            Some(index) => self.planes() * self.data + plane * self.parity + index,
        }
    }

    pub fn placement(self) -> Vec<Vec<usize>> {
        (0..self.nodes())
            .map(|node| (0..self.planes()).map(|plane| self.symbol(node, plane)).collect())
            .collect()
    }

    /// The place value of the digit that a node watches, and the value that it watches for.
    fn watch(self, node: usize) -> (usize, usize) {
        let position = node % (self.parity * self.digits);
        (self.parity.pow((self.digits - 1 - position / self.parity) as u32), position % self.parity)
    }

    /// Rows that sum to zero over all symbols: M for each plane.
    pub(super) fn checks(self) -> Vec<Vec<Gf65536>> {
        let planes = self.planes();
        let row = |plane: usize, power: usize| plane * self.parity + power;
        let mut checks = vec![vec![Gf65536::ZERO; self.nodes() * planes]; self.parity * planes];
        for node in 0..self.nodes() {
            let (place, watched) = self.watch(node);
            for plane in 0..planes {
                let digit = plane / place % self.parity;
                let watched_plane = plane - digit * place + watched * place;
                for power in 0..self.parity {
                    let weight = Gf65536::power_of_two((node * self.parity + digit) * power);
                    checks[row(plane, power)][self.symbol(node, plane)] = weight;
                    checks[row(watched_plane, power)][self.symbol(node, plane)] = weight;
                }
            }
        }
        checks
    }

    /// Two sparse matrices that give the parity: from the data to its sums in the checks, and from those to
    /// the symbols that cancel them. Their product has several times as many entries.
    pub fn encoding(self) -> [Vec<Vec<Gf65536>>; 2] {
        let mut of_data = self.checks();
        let of_parity: Vec<_> =
            of_data.iter_mut().map(|row| row.split_off(self.data * self.planes())).collect();
        [of_data, invert(&of_parity)]
    }

    /// What the other nodes send to rebuild `lost`.
    pub fn helpers(self, lost: usize) -> SymbolSet {
        let (place, watched) = self.watch(lost);
        let sent_by = |node: usize| {
            let is_needed = move |plane: &usize| {
                plane / place % self.parity == watched || self.watch(node) == (place, watched)
            };
            (0..self.planes()).filter(is_needed).map(move |plane| self.symbol(node, plane))
        };
        (0..self.nodes()).filter(|&node| node != lost).flat_map(sent_by).collect()
    }
}

/// The matrix must have an inverse, as that of the parity nodes has in a code that can decode.
fn invert(matrix: &[Vec<Gf65536>]) -> Vec<Vec<Gf65536>> {
    let size = matrix.len();
    let unit = |at: usize| (0..size).map(move |column| Gf65536((column == at).into()));
    let mut echelon = Echelon::new(size);
    for (at, row) in matrix.iter().enumerate() {
        echelon.insert(row.iter().copied().chain(unit(at)).collect());
    }
    let express = |at: usize| {
        let mut row: Vec<_> = unit(at).chain(vec![Gf65536::ZERO; size]).collect();
        echelon.reduce(&mut row);
        row.split_off(size)
    };
    (0..size).map(express).collect()
}
