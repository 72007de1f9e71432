//! The ordered key-value index, and the transactions that change it together with the log.
//!
//! Changes collect in memory and in the journal. A checkpoint merges them into a copy-on-write
//! B+tree whose pages are records in the log.

// From the top down. Each uses only those below it.
mod verify;

mod mend;

mod parts;

mod cleaner;

mod catalog;

mod window;
mod writer;

mod file_readers;
mod read_ahead;
mod reader;

mod commit;

mod store;

pub mod history;

mod snapshots;

mod usage;

mod tree;

pub use cleaner::relocate::{Mover, Piece, move_piece, move_piece_compressed};
pub use history::spans::{SPANS_MAX, Spans};
pub use mend::Mending;
pub use mend::refill::refill_gaps;
pub use mend::table::recount;
pub use parts::Index;
pub use reader::{Extent, Mapping};
pub use snapshots::{Era, Snapshot, Snapshots};
pub use store::Store;
pub use store::envelope::{ensure_no_rollback, slots_of};
#[cfg(test)]
pub use store::payload::WITHOUT_TOP_COPY;
pub use store::state::Condition;
pub use store::txn::Txn;
pub use tree::gaps::Gaps;
pub use tree::key::{Key, VOLUME};
#[cfg(test)]
pub use verify::all_pages;
pub use verify::verify;
