//! A plan, and the executor that encoding, decoding and repair all share.

use super::{Slot, SymbolSet};
use crate::gf::{Gf65536, Matrix, Tier};
use std::sync::Arc;

/// A matrix over GF(2¹⁶), ready to run on the GF(2⁸) kernels.
#[derive(Debug)]
pub struct Transform {
    /// Gives the inputs of `matrix`, if those are not the transform's own.
    first_stage: Option<Matrix>,
    matrix: Matrix,
    /// Whether a coefficient lies outside GF(2⁸), so that symbols are taken as two halves.
    halves: bool,
}

impl Transform {
    pub fn new(rows: &[Vec<Gf65536>]) -> Self {
        let halves = rows.iter().flatten().any(|value| value.0 > 0xff);
        let narrow = |row: &Vec<Gf65536>| row.iter().map(|value| value.0 as u8).collect();
        let wide = |row: &Vec<Gf65536>| {
            [0, 1].map(|half| row.iter().flat_map(|value| value.block()[half]).collect())
        };
        let rows: Vec<Vec<u8>> =
            if halves { rows.iter().flat_map(wide).collect() } else { rows.iter().map(narrow).collect() };
        Self { first_stage: None, matrix: Matrix::new(&rows), halves }
    }

    /// Both matrices must be over GF(2⁸).
    pub fn in_two_stages([first, second]: &[Vec<Vec<Gf65536>>; 2]) -> Self {
        Self { first_stage: Some(Self::new(first).matrix), ..Self::new(second) }
    }

    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        if let Some(first) = &self.first_stage {
            return first.apply_then(&self.matrix, Tier::active(), inputs, outputs);
        }
        if !self.halves {
            return self.matrix.apply(Tier::active(), inputs, outputs);
        }
        let inputs = inputs.iter().flat_map(|input| <[_; 2]>::from(input.split_at(input.len() / 2)));
        let outputs =
            outputs.iter_mut().flat_map(|output| <[_; 2]>::from(output.split_at_mut(output.len() / 2)));
        let (inputs, mut outputs): (Vec<_>, Vec<_>) = (inputs.collect(), outputs.collect());
        self.matrix.apply(Tier::active(), &inputs, &mut outputs);
    }
}

/// A [`Plan`] for the symbols of one node, which it gives in the order in which that node stores them.
#[derive(Debug)]
pub struct Rebuild {
    pub(super) plan: Arc<Plan>,
    pub(super) symbols: Vec<usize>,
}

impl Rebuild {
    /// The slots to read.
    pub fn reads(&self) -> &[Slot] {
        self.plan.reads()
    }

    /// Fills `outputs` with the node's symbols, in the order of [`Code::symbols_of`](super::Code::symbols_of).
    /// `inputs` holds the contents of [`Rebuild::reads`].
    ///
    /// # Panics
    /// As [`Plan::run`].
    pub fn run(&self, inputs: &[impl AsRef<[u8]>], outputs: &mut [impl AsMut<[u8]>]) {
        assert_eq!(outputs.len(), self.symbols.len(), "wrong number of outputs");
        let mut by_symbol: Vec<_> = self.symbols.iter().zip(outputs).collect();
        by_symbol.sort_by_key(|(symbol, _)| **symbol);
        self.plan
            .run(inputs, &mut by_symbol.into_iter().map(|(_, output)| output.as_mut()).collect::<Vec<_>>());
    }
}

/// Which symbols to read, and how to turn them into the wanted ones.
#[derive(Debug)]
pub struct Plan {
    pub(super) reads: Vec<Slot>,
    pub(super) transform: Transform,
    /// The wanted symbols that are read as they are, that are computed, and that
    /// cannot be had.
    pub(crate) copied: SymbolSet,
    pub(crate) computed: SymbolSet,
    pub(crate) lost: SymbolSet,
}

impl Plan {
    /// The slots to read.
    pub fn reads(&self) -> &[Slot] {
        &self.reads
    }

    /// Whether the plan only copies, with no arithmetic.
    pub fn is_copy(&self) -> bool {
        self.computed.is_empty()
    }

    /// Fills `outputs` with the wanted symbols, each once and in ascending order. `inputs` holds
    /// the contents of [`Plan::reads`]. For a node's symbols in their own order, see [`Rebuild`].
    ///
    /// # Panics
    /// If the numbers of buffers are not the plan's, or their lengths break the rules of
    /// [`Code::encode`](super::Code::encode).
    pub fn run(&self, inputs: &[impl AsRef<[u8]>], outputs: &mut [impl AsMut<[u8]>]) {
        let wanted = self.copied | self.computed;
        assert_eq!(inputs.len(), self.reads.len(), "wrong number of inputs");
        assert_eq!(outputs.len(), wanted.len(), "wrong number of outputs");
        let inputs: Vec<&[u8]> = inputs.iter().map(AsRef::as_ref).collect();
        let mut computed = Vec::with_capacity(outputs.len());
        for (symbol, output) in wanted.iter().zip(outputs) {
            match self.reads.iter().position(|slot| slot.symbol == symbol) {
                Some(read) => output.as_mut().copy_from_slice(inputs[read]),
                None => computed.push(output.as_mut()),
            }
        }
        self.compute(&inputs, &mut computed);
    }

    /// As [`Plan::run`], for the computed symbols alone.
    pub(crate) fn compute(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.transform.apply(inputs, outputs);
    }
}
