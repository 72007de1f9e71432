//! The ordered key-value index, and the transactions that change it together with the log.
//!
//! Changes collect in memory and in the journal. A checkpoint merges them into a copy-on-write
//! B+tree whose pages are records in the log.

mod audit;
mod catalog;
mod checkpoint;
mod cleaner;
mod commit;
mod gaps;
mod key;
mod lost_parents;
mod mending;
mod merge;
mod page;
mod payload;
mod state;
mod store;
mod table;
mod table_repair;
mod tree;
mod txn;
mod verify;

pub use cleaner::{Mover, Piece};
pub use gaps::Gaps;
pub use key::{Key, VOLUME};
pub use mending::Mending;
#[cfg(test)]
pub use payload::WITHOUT_TOP_COPY;
pub use state::Condition;
pub use store::{Extent, Store};
pub use txn::Txn;
