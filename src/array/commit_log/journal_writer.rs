//! Writing one journal record to all nodes from a single thread.
//!
//! On fast disks, waking a thread for each node takes longer than the writes. So one thread begins
//! them all, and then collects them. If it gets stuck or fails, the nodes' own threads take over
//! each piece where it stands, and the usual rules decide who is to blame.

use crate::array::endpoint::Endpoint;
use crate::array::endpoint::attachment::{Attachment, members_of};
use crate::array::member_set::{MemberId, MemberSet};
use crate::array::membership::Membership;
use crate::array::membership::broadcast::write_to_all;
use crate::base::Buffer;
use crate::base::pool::{Pool, Ticket};
use crate::base::sync::{self, Mutex, Rank};
use crate::node::Pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long the single thread is given.
const HEAD_START: Duration = Duration::from_millis(100);

enum Step {
    Waiting,
    /// The ticket keeps the node from being let go or taken back before the write has ended.
    Begun(Pending, Ticket),
    Ended(io::Result<()>),
}

struct Piece {
    attachment: Arc<Attachment>,
    generation: u64,
    offset: u64,
    bytes: Arc<Buffer>,
    /// Held during each call to the node, so that the piece is written once.
    step: Mutex<Step>,
}

impl Piece {
    /// Returns whether the write is under way.
    fn begin(&self) -> bool {
        let (endpoint, mut step) = (&self.attachment.endpoint, self.step.lock());
        let ticket = endpoint.threads().ticket();
        if matches!(*step, Step::Waiting)
            && !self.attachment.is_revoked()
            && let Some(pending) = Arc::clone(endpoint.node()).journal_begin(self.offset, &self.bytes)
        {
            *step = Step::Begun(pending, ticket);
        }
        matches!(*step, Step::Begun(..))
    }

    /// Waits for a write that was begun. Returns whether the piece is durable.
    fn collect(&self) -> bool {
        let mut step = self.step.lock();
        *step = match std::mem::replace(&mut *step, Step::Waiting) {
            Step::Begun(pending, _ticket) => Step::Ended(pending()),
            other => other,
        };
        matches!(*step, Step::Ended(Ok(())))
    }

    /// Does whatever is left. Call it once, on the node's own threads.
    fn complete(&self, endpoint: &Endpoint) -> io::Result<()> {
        let mut step = self.step.lock();
        match std::mem::replace(&mut *step, Step::Ended(Err(io::ErrorKind::Interrupted.into()))) {
            Step::Waiting => {
                endpoint.node().journal_write(self.generation, self.offset, &self.bytes)?;
                // A store's journal takes new space, and may have met its quota.
                if endpoint.is_remote() { endpoint.measure() } else { Ok(()) }
            }
            Step::Begun(pending, _ticket) => pending(),
            Step::Ended(result) => result,
        }
    }
}

pub struct JournalWriter {
    membership: Arc<Membership>,
    /// It has a second thread only while the first is stuck at a node.
    threads: Pool,
}

impl JournalWriter {
    pub fn new(membership: &Arc<Membership>) -> Self {
        Self { membership: Arc::clone(membership), threads: Pool::new(membership.runtime(), "journal", 16) }
    }

    /// Writes a piece into the journal of each writer. Returns the members on which it is durable.
    pub fn write(
        &self,
        writers: &[Arc<Attachment>],
        generation: u64,
        offset: u64,
        bytes_for: impl Fn(MemberId) -> Buffer,
    ) -> MemberSet {
        let piece_for = |writer: &Arc<Attachment>| {
            let bytes = Arc::new(bytes_for(writer.member));
            let step = sync::mutex(Rank::JournalPiece, Step::Waiting);
            Arc::new(Piece { attachment: Arc::clone(writer), generation, offset, bytes, step })
        };
        let pieces: Vec<_> = writers.iter().map(piece_for).collect();
        if self.write_on_one_thread(pieces.clone()) {
            return members_of(writers);
        }

        let len = pieces.first().map_or(0, |piece| piece.bytes.len() as u64);
        let written = write_to_all(&self.membership, writers, len, |writer| {
            let piece = pieces.iter().find(|piece| piece.attachment.member == writer.member).cloned();
            move |endpoint: &Endpoint| piece.ok_or(io::ErrorKind::NotFound)?.complete(endpoint)
        });

        // The job of a node that was set aside may never have run. Its ticket would then be held until
        // the single thread gets to it, which may be stuck at another node.
        for piece in pieces.iter().filter(|piece| !written.contains(piece.attachment.member)) {
            let own = Arc::clone(piece);
            piece.attachment.endpoint.threads().spawn(move || own.collect(), drop);
        }
        written
    }

    /// Returns whether all pieces became durable within the head start.
    fn write_on_one_thread(&self, pieces: Vec<Arc<Piece>>) -> bool {
        // With a node that needs a thread, the others are left to theirs too.
        let write =
            move || pieces.iter().all(|piece| piece.begin()) && pieces.iter().all(|piece| piece.collect());
        let (sender, receiver) = sync::channel();
        self.threads.spawn(write, move |is_durable| sender.send(is_durable).unwrap_or_default());
        receiver.recv_timeout(HEAD_START) == Ok(true)
    }
}
