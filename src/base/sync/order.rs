//! The lock order. This is the only place that states it, and every unit test enforces it.

/// A thread may wait for a lock only if all that it holds come earlier in this list. A `try_lock`
/// never waits, and is exempt.
///
/// Locks without a rank come after all of these. Each guards a few fields of one type, and nothing
/// in this list is taken under it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// A whole scrub.
    Scrub,
    /// A whole `replace`, or the start or end of a reshape.
    Command,
    /// One step of the background repair.
    Schedule,
    /// Writing or deleting shards for a repair.
    RepairWork,
    /// A whole restore of a snapshot, or a deletion of some.
    SnapshotCommand,
    /// The steps of a restore.
    Restore,
    /// A round of sweeping what deleted snapshots have left.
    Sweep,
    /// Mending the filesystem after pages were lost.
    Mender,
    /// A round of the cleaner.
    Cleaner,
    /// Shared by ordinary changes to the index, and held alone while it is mended.
    Changes,
    /// A commit or a checkpoint.
    Committer,
    /// The memo of the repair layer, while it is saved.
    Memo,
    /// Deleting retired segments.
    Deletion,
    /// A probe, or a change of members.
    Locations,
    /// Gathering the scattered spans of a file.
    Gathering,
    /// The state of the store. No I/O is done under it.
    State,
    /// A stripe that is being read ahead.
    Stripe,
    /// The queue of sealed segments.
    Outbox,
    /// One node's piece of a journal record.
    JournalPiece,

    /// The current view of the members.
    Membership,
}
