//! Writing to all writable members at once, and committing a root. docs/design.md has the argument.

use super::Array;
use super::MemberSet;
use super::calls::{Calls, late, succeeded};
use super::link::members_of;
use super::link::{Link, Place};
use super::records::{Record, Root};
use crate::base::{Error, Result};
use crate::node::{LABEL, ROOT};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Array {
    /// Runs a write on every link, and sets aside those that fail or hang. Returns the members on
    /// which it succeeded.
    pub(super) fn write_all<F>(
        &self,
        links: &[Arc<Link>],
        bytes: u64,
        write: impl Fn(&Link) -> F,
    ) -> MemberSet
    where
        F: FnOnce(&Place) -> io::Result<()> + Send + 'static,
    {
        let mut calls = Calls::new();
        for link in links {
            calls.start_linked(link, write(link));
        }
        let called = members_of(links);
        let enough = |results: &[_]| {
            let roster = self.roster.lock();
            roster.is_quorum(succeeded(links, results) | (roster.writable() - called))
        };
        let results = calls.finish_patiently(bytes, enough);
        let written = succeeded(links, &results);
        for (link, result) in links.iter().zip(results) {
            if let Err(error) = result.unwrap_or_else(|| Err(late())) {
                link.counters.write_errors.fetch_add(1, Relaxed);
                self.set_aside(link, &error);
            }
        }
        written
    }

    pub fn ensure_writable(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::Errno(libc::EROFS));
        }
        self.roster.lock().ensure_writable()
    }

    /// Lets the members that were set aside as full be written to at once.
    pub fn retry_full(&self) {
        let mut roster = self.roster.lock();
        for link in roster.links(roster.full()) {
            roster.restore(link.member, self.runtime.now());
            self.announce("node_returned", &link.place, "is written to again");
        }
    }

    /// Whether the last root is on exactly the members that can be written now. Until it is, the
    /// journal cannot be used and no shard may be deleted.
    pub fn is_settled(&self) -> bool {
        self.roster.lock().settled
    }

    /// Commits a root with `payload`. All segments that it refers to must be written. Callers
    /// take turns with each other and with the journal.
    pub fn publish(&self, payload: &[u8], features: &[&str], closed: bool) -> Result<()> {
        // Each failed round costs a member its seat, unless members keep coming back.
        for _ in 0..64 {
            self.ensure_writable()?;
            if (self.is_settled() || self.begin_term()) && self.write_root(payload, features, closed) {
                return Ok(());
            }
        }
        Err(Error::Unavailable("the nodes keep failing and returning; check their disks".to_owned()))
    }

    /// Has every writable member promise a new term. Returns whether all did.
    fn begin_term(&self) -> bool {
        let mut roster = self.roster.lock();
        if roster.ensure_writable().is_err() {
            return false;
        }
        let (term, labels) = roster.invite(&self.runtime);
        let (writers, changes) = (roster.writable(), roster.changes);
        let links = roster.links(writers);
        drop(roster);
        let (journal_bytes, reserve) = (self.journal_bytes, self.reserve_bytes());
        let promised = self.write_all(&links, journal_bytes as u64, |link| {
            let label = labels[&link.member].to_object();
            move |place: &Place| {
                place.node.put(LABEL, &[&label])?;
                place.node.journal_prepare(journal_bytes)?;
                place.node.keep_reserve(reserve, false);
                place.measure()
            }
        });
        let mut roster = self.roster.lock();
        if promised == writers && roster.changes == changes {
            roster.enter(term, writers);
            roster.settled = true;
        }
        roster.settled
    }

    /// Returns whether the root reached every writer of the term.
    fn write_root(&self, payload: &[u8], features: &[&str], closed: bool) -> bool {
        let mut roster = self.roster.lock();
        if !roster.settled {
            return false;
        }
        roster.root.sequence += 1;
        (roster.root.generation, roster.root.closed) = (self.runtime.random(), closed);
        (roster.journal_at, roster.journal_records) = (0, 0);
        let features = features.iter().map(|&feature| feature.to_owned()).collect();
        let root = Root { features, payload: payload.to_vec(), ..roster.root.clone() };
        let (links, layout) = (roster.links(root.writers), roster.current().id);
        let covered = roster.relied.clone();
        drop(roster);

        let object = Arc::new(root.to_object());
        let written = self.write_all(&links, object.len() as u64, |_| {
            let object = Arc::clone(&object);
            move |place: &Place| place.node.put(ROOT, &[&object])
        });
        if written != root.writers {
            return false;
        }
        let mut roster = self.roster.lock();
        // Whatever these members lack is now the repair's business.
        roster.relied.retain(|holders| !covered.contains(holders));
        roster.relied.insert((layout, written));
        for link in links.iter().filter(|link| !link.cut.load(Relaxed)) {
            roster.seats.entry(link.member).and_modify(|seat| seat.has_root = true);
        }
        drop(roster);
        for link in links.iter().filter(|link| link.place.node.is_remote()) {
            // Nothing waits for this, and the next root tries again.
            let generation = root.generation;
            Calls::new().start_linked(link, move |place| place.node.journal_trim(generation));
        }
        true
    }
}
