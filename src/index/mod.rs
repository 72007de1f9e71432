//! The ordered key-value index, and the transactions that change it together with the log.
//!
//! Changes collect in memory and in the journal. A checkpoint merges them into a copy-on-write
//! B+tree whose pages are records in the log.

mod catalog;
mod checkpoint;
mod cleaner;
mod commit;
mod key;
mod merge;
mod page;
mod state;
mod store;
mod table;
mod tree;
mod txn;
mod verify;

pub use cleaner::{Mover, Piece};
pub use key::{Key, VOLUME};
pub use store::{Extent, Store};
pub use txn::Txn;
