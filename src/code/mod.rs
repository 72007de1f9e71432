//! The codes: constructions, and plans for encoding, decoding and repair.
//!
//! A stripe is a list of equally long *symbols*. The first [`Code::data_symbols`] are the data
//! itself, and the rest are parity. Each node stores a few of them.
//!
//! ```
//! use regenfs::code::Code;
//!
//! let code: Code = "msr:6,3,4".parse()?;
//! let mut stripe: Vec<Vec<u8>> = (0..12).map(|symbol| vec![symbol; 1024]).collect();
//! let (data, parity) = stripe.split_at_mut(code.data_symbols());
//! code.encode(data, parity);
//!
//! // Node 2 is lost. Four symbols rebuild it, where Reed-Solomon reads six.
//! let rebuild = code.rebuild(2, |_| true)?;
//! assert_eq!(rebuild.reads().len(), 4);
//!
//! let helpers: Vec<_> = rebuild.reads().iter().map(|slot| &stripe[slot.symbol]).collect();
//! let lost = code.symbols_of(2);
//! let mut rebuilt = vec![vec![0; 1024]; lost.len()];
//! rebuild.run(&helpers, &mut rebuilt);
//! assert!(rebuilt.iter().eq(lost.iter().map(|&symbol| &stripe[symbol])));
//! # Ok::<(), regenfs::code::CodeError>(())
//! ```

mod access;
mod algebra;
mod coefficients;
mod definition;
mod graph;
mod linear;
mod plan;
mod planner;
pub(crate) mod set;
mod spec;
#[cfg(test)]
mod tests;

pub use coefficients::{is_good, search};
pub(crate) use definition::Definition;
pub use linear::{Code, Slot};
pub use plan::{Plan, Rebuild};
pub(crate) use set::{NodeSet, SlotSet, SymbolSet};
pub(crate) use spec::{NODES_MAX, Spec};

/// Why a code or a plan could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The parameters name no code. The text says why, and names the nearest that exist.
    #[error("{0}")]
    Impossible(String),
    /// The symbols that are left do not determine those that are wanted.
    #[error("too few symbols are left to decode")]
    Undecodable,
}

/// The positions of the ones in `mask`, from the lowest.
pub(crate) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

/// The inverse of [`bits`].
pub(crate) fn mask(bits: impl IntoIterator<Item = usize>) -> u64 {
    bits.into_iter().fold(0, |mask, bit| mask | 1 << bit)
}
