//! Writing one journal record to all nodes from a single thread.
//!
//! On fast disks, waking a thread for each node takes longer than the writes. So one thread begins
//! them all, and then collects them. If it gets stuck or fails, the nodes' own threads take over
//! each piece where it stands, and the usual rules decide who is to blame.

use super::Array;
use super::MemberSet;
use super::link::members_of;
use super::link::{Link, Place};
use crate::base::Buffer;
use crate::base::pool::Ticket;
use crate::base::sync::{self, Mutex, Rank};
use crate::node::Pending;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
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
    link: Arc<Link>,
    generation: u64,
    offset: u64,
    bytes: Arc<Buffer>,
    /// Held during each call to the node, so that the piece is written once.
    step: Mutex<Step>,
}

impl Piece {
    /// Returns whether the write is under way.
    fn begin(&self) -> bool {
        let (place, mut step) = (&self.link.place, self.step.lock());
        let ticket = place.pool.ticket();
        if matches!(*step, Step::Waiting)
            && !self.link.cut.load(SeqCst)
            && let Some(pending) = Arc::clone(&place.node).journal_begin(self.offset, &self.bytes)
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
    fn complete(&self, place: &Place) -> io::Result<()> {
        let mut step = self.step.lock();
        match std::mem::replace(&mut *step, Step::Ended(Err(io::ErrorKind::Interrupted.into()))) {
            Step::Waiting => place.node.journal_write(self.generation, self.offset, &self.bytes),
            Step::Begun(pending, _ticket) => pending(),
            Step::Ended(result) => result,
        }
    }
}

impl Array {
    /// Writes a piece into the journal of each link. Returns the members on which it is durable.
    pub(super) fn write_pieces(
        &self,
        links: &[Arc<Link>],
        (generation, offset): (u64, u64),
        bytes_for: impl Fn(&Link) -> Buffer,
    ) -> MemberSet {
        let piece = |link: &Arc<Link>| {
            let (bytes, step) = (Arc::new(bytes_for(link)), sync::mutex(Rank::JournalPiece, Step::Waiting));
            Arc::new(Piece { link: Arc::clone(link), generation, offset, bytes, step })
        };
        let pieces: Vec<_> = links.iter().map(piece).collect();
        let (own, (sender, receiver)) = (pieces.clone(), sync::channel());
        // With a node that needs a thread, the others are left to theirs too.
        let relay = move || own.iter().all(|piece| piece.begin()) && own.iter().all(|piece| piece.collect());
        self.relay.spawn(relay, move |durable| sender.send(durable).unwrap_or_default());
        if receiver.recv_timeout(HEAD_START) == Ok(true) {
            return members_of(links);
        }
        let len = pieces.first().map_or(0, |piece| piece.bytes.len() as u64);
        let written = self.write_all(links, len, |link| {
            let piece = pieces.iter().find(|piece| piece.link.member == link.member).cloned();
            move |place: &Place| piece.ok_or(io::ErrorKind::NotFound)?.complete(place)
        });
        // The job of a node that was set aside may never have run, and its write must still be seen to end.
        for piece in pieces.iter().filter(|piece| !written.contains(piece.link.member)) {
            let own = Arc::clone(piece);
            piece.link.place.pool.spawn(move || own.collect(), drop);
        }
        written
    }
}
