//! Whole shards: encoding, writing, listing and deleting them.

use super::MemberSet;
use super::block::{BLOCK, PAYLOAD, Salt};
use super::calls::{Calls, Wait, late, succeeded};
use super::fetched::Fetched;
use super::layout::{Geometry, Layout, Segment, SegmentId, ShardName};
use super::link::{Link, Place};
use super::sight::shard_folder;
use super::{Array, MemberId};
use crate::base::{Buffer, Error, Result};
use crate::node::{Entry, PARTIAL};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Segments with consecutive ids share a folder, which is the unit of listing.
pub const FOLDER_SEGMENTS: u64 = 1024;

/// A segment, ready to be written.
pub struct Encoded {
    pub geometry: Geometry,
    /// The decoded bytes, in signed blocks.
    pub data: Buffer,
    /// One parity symbol after the other.
    parity: Buffer,
}

impl Encoded {
    /// Makes these decoded blocks fail their checksum. So does the parity of their rows, from which
    /// they would otherwise be decoded as zeros.
    pub fn mark_lost(&mut self, blocks: &[usize]) {
        let Self { geometry, data, parity } = self;
        for &block in blocks {
            data[block * BLOCK..][..BLOCK].fill(0);
            for run in geometry.runs(block * PAYLOAD..block * PAYLOAD + 1) {
                for symbol in parity.chunks_mut(geometry.rows * BLOCK) {
                    symbol[run.rows().start * BLOCK..][..BLOCK].fill(0);
                }
            }
        }
    }

    fn parts(&self, node: usize) -> Vec<&[u8]> {
        let Self { geometry, data, parity } = self;
        let (code, symbol_bytes) = (&geometry.layout.code, geometry.rows * BLOCK);
        let mut parts = Vec::new();
        for &symbol in code.symbols_of(node) {
            match symbol.checked_sub(code.data_symbols()) {
                Some(index) => parts.push(&parity[index * symbol_bytes..][..symbol_bytes]),
                None => parts.extend((0..geometry.stripes()).map(|stripe| {
                    let rows = geometry.stripe_rows(stripe);
                    &data[geometry.block_at(symbol, rows.start) * BLOCK..][..rows.len() * BLOCK]
                })),
            }
        }
        parts
    }
}

/// What one member holds in one folder.
#[derive(Default)]
pub struct Listing {
    pub sizes: BTreeMap<ShardName, u64>,
    /// Shards that were begun and not finished.
    pub partial: Vec<ShardName>,
}

/// What the nodes that answered hold in one folder.
#[derive(Default)]
pub struct Listings {
    pub members: BTreeMap<MemberId, Listing>,
    /// Each with the member that it has played.
    pub formers: Vec<(MemberId, Listing)>,
}

impl Listing {
    fn of(entries: Vec<Entry>) -> Self {
        let mut listing = Self::default();
        for entry in entries {
            match (entry.name.strip_suffix(PARTIAL), entry.size) {
                (Some(name), _) => listing.partial.extend(parse_name(name)),
                (None, Some(size)) => listing.sizes.extend(parse_name(&entry.name).map(|name| (name, size))),
                (None, None) => {}
            }
        }
        listing
    }
}

fn parse_name(name: &str) -> Option<ShardName> {
    let (id, stamp) = name.split_once('-')?;
    let hex = |text| u64::from_str_radix(text, 16).ok();
    Some(ShardName { id: SegmentId(hex(id)?), stamp: hex(stamp)? })
}

impl Array {
    pub fn current_layout(&self) -> Arc<Layout> {
        Arc::clone(self.roster.lock().current())
    }

    pub fn layouts(&self) -> Vec<Arc<Layout>> {
        self.roster.lock().layouts.clone()
    }

    pub fn geometry(&self, segment: Segment) -> Result<Geometry> {
        let layout = self.roster.lock().layouts.iter().find(|layout| layout.id == segment.layout).cloned();
        Geometry::new(segment, layout.ok_or_else(|| Error::malformed("the layout of a segment"))?)
    }

    /// Names a new set of shards, in the current layout.
    pub fn new_geometry(&self, id: SegmentId, len: usize) -> Geometry {
        let layout = self.current_layout();
        let segment = Segment { id, stamp: self.runtime.random(), layout: layout.id, len: len as u32 };
        Geometry { rows: len.div_ceil(layout.code.data_symbols() * PAYLOAD), segment, layout }
    }

    fn folder_path(&self, folder: u64) -> String {
        format!("{}/{folder:05x}", shard_folder(self.volume))
    }

    pub(super) fn shard_path(&self, name: ShardName) -> String {
        format!("{}/{:08x}-{:016x}", self.folder_path(name.id.0 / FOLDER_SEGMENTS), name.id.0, name.stamp)
    }

    /// Adds parity and checksums to the blocks in `data`, a row at a time while it is in cache.
    pub fn encode(&self, geometry: Geometry, mut data: Buffer) -> Encoded {
        let code = &geometry.layout.code;
        let (width, len) = (code.data_symbols(), geometry.segment.len as usize);
        let (used, padded) = (len / PAYLOAD * BLOCK + len % PAYLOAD, geometry.rows * width * BLOCK);
        if data.len() < padded {
            let mut larger = Buffer::new(padded);
            larger[..used].copy_from_slice(&data[..used]);
            data = larger;
        }
        data[used..padded].fill(0);
        let salts: Vec<_> = (0..width + code.parity_symbols())
            .map(|s| Salt::new(self.volume, &geometry.segment, s))
            .collect();
        let mut parity = Buffer::new(code.parity_symbols() * geometry.rows * BLOCK);
        for stripe in 0..geometry.stripes() {
            let rows = geometry.stripe_rows(stripe);
            let stripe_data = &mut data[rows.start * width * BLOCK..rows.end * width * BLOCK];
            for row in rows.clone() {
                let inputs =
                    stripe_data.chunks_mut(rows.len() * BLOCK).map(|s| &mut s[(row - rows.start) * BLOCK..]);
                let outputs = parity.chunks_mut(geometry.rows * BLOCK).map(|s| &mut s[row * BLOCK..]);
                let mut blocks: Vec<&mut [u8]> = inputs.chain(outputs).collect();
                let mut payloads: Vec<_> = blocks.iter_mut().map(|block| &mut block[..PAYLOAD]).collect();
                let (inputs, outputs) = payloads.split_at_mut(width);
                code.encode(inputs, outputs);
                for (block, salt) in blocks.iter_mut().zip(&salts) {
                    salt.sign(row, &mut block[..BLOCK]);
                }
            }
        }
        Encoded { geometry, data, parity }
    }

    /// Makes a segment durable on all writable members. Returns those that have it.
    pub fn write_segment(&self, encoded: &Arc<Encoded>) -> Result<MemberSet> {
        self.ensure_writable()?;
        let (geometry, roster) = (&encoded.geometry, self.roster.lock());
        let links = roster.links(roster.writable() & geometry.layout.member_set());
        drop(roster);
        let holders = self.write_all(&links, geometry.shard_bytes(), |link| {
            let (encoded, name) = (Arc::clone(encoded), self.shard_path(geometry.segment.name()));
            let node = geometry.layout.node_of(link.member);
            move |place: &Place| place.node.put(&name, &encoded.parts(node)).and_then(|()| place.measure())
        });
        let mut roster = self.roster.lock();
        // One that has left since may come back empty.
        let holders =
            links.iter().filter(|l| l.cut.load(Relaxed)).fold(holders, |all, l| all.without(l.member));
        if geometry.layout.margin(holders).is_none() {
            roster.ensure_writable()?;
            return Err(Error::Unavailable("nodes failed during a write; see `regenfs status`".to_owned()));
        }
        roster.relied.insert((geometry.layout.id, holders));
        // A member that joined meanwhile lacks this shard.
        roster.changes += u64::from(roster.writable() & geometry.layout.member_set() != holders);
        Ok(holders)
    }

    /// Writes the shards of `members` from symbols that were fetched whole. Returns those that succeeded.
    pub fn restore_shards(&self, fetched: Fetched, members: MemberSet) -> MemberSet {
        let roster = self.roster.lock();
        let links = roster.links(roster.writable() & members);
        drop(roster);
        let (bytes, fetched) = (fetched.geometry.shard_bytes(), Arc::new(fetched));
        let written = self.write_all(&links, bytes, |link| self.shard_writer(&fetched, link.member));
        for link in links.iter().filter(|link| written.contains(link.member)) {
            link.counters.repair_bytes_written.fetch_add(bytes, Relaxed);
        }
        written
    }

    pub(super) fn shard_writer(
        &self,
        fetched: &Arc<Fetched>,
        member: MemberId,
    ) -> impl FnOnce(&Place) -> std::io::Result<()> + Send + use<> {
        let (fetched, name) = (Arc::clone(fetched), self.shard_path(fetched.geometry.segment.name()));
        move |place| {
            let layout = &fetched.geometry.layout;
            let symbols = layout.code.symbols_of(layout.node_of(member));
            let parts: Vec<_> = symbols.iter().map(|&symbol| fetched.blocks(symbol)).collect();
            place.node.put(&name, &parts).and_then(|()| place.measure())
        }
    }

    /// Deletes shards, finished or not, from those of `members` that can be written or are full.
    pub fn delete_shards(&self, members: MemberSet, names: &[ShardName], partial: bool) {
        let suffix = if partial { PARTIAL } else { "" };
        // In small batches, so that each is judged by a fair time limit.
        for names in names.chunks(16) {
            self.delete(members, names.iter().map(|&name| self.shard_path(name) + suffix).collect());
        }
    }

    /// The folder must be empty, and no new segment may fall into it.
    pub fn delete_folder(&self, members: MemberSet, folder: u64) {
        self.delete(members, vec![self.folder_path(folder)]);
    }

    fn delete(&self, members: MemberSet, paths: Vec<String>) {
        let roster = self.roster.lock();
        let links = roster.links(if roster.fenced { MemberSet::EMPTY } else { roster.deletable() & members });
        drop(roster);
        let (effort, paths) = (paths.len() as u64 * (1 << 20), Arc::new(paths));
        let reserve = self.reserve_bytes();
        self.write_all(&links, effort, |_| {
            let paths = Arc::clone(&paths);
            move |place: &Place| {
                for path in paths.iter() {
                    match place.node.delete(path) {
                        Err(error) if error.kind() != std::io::ErrorKind::DirectoryNotEmpty => {
                            return Err(error);
                        }
                        _ => {}
                    }
                }
                place.node.keep_reserve(reserve, false);
                place.measure()
            }
        });
    }

    /// Lists `path` on every member and former node, and sets aside those that fail or hang. `None` if a brief wait
    /// was too short for one, which says nothing against that member.
    fn list(&self, path: &str, wait: Wait) -> Option<Vec<(Arc<Link>, Vec<Entry>)>> {
        let roster = self.roster.lock();
        let members = roster.links(MemberSet::ALL);
        let links = [&members[..], &roster.formers].concat();
        drop(roster);
        if wait == Wait::Briefly && links.iter().any(|link| link.stuck_since().is_some()) {
            return None;
        }
        let (mut calls, mut tokens) = (Calls::new(), Vec::new());
        for link in &links {
            let (path, token) = (path.to_owned(), Arc::new(()));
            tokens.push(Arc::downgrade(&token));
            calls.start_linked(link, move |place| {
                let entries = place.node.list(&path);
                drop(token);
                entries
            });
        }

        let results = match wait {
            Wait::Patiently => calls
                .finish_patiently(0, |results| self.roster.lock().is_quorum(succeeded(&members, results))),
            Wait::Briefly => {
                let allowances = links.iter().map(|link| link.place.allowance(0));
                calls.finish_within(2 * allowances.max().unwrap_or_default())
            }
        };
        if wait == Wait::Briefly && results.iter().any(Option::is_none) {
            for ((link, token), _) in links.iter().zip(tokens).zip(results).filter(|(_, r)| r.is_none()) {
                link.note_abandoned(token);
            }
            return None;
        }

        let listed = links.iter().zip(results).filter_map(|(link, result)| {
            let entries = result.unwrap_or_else(|| Err(late()));
            Some((Arc::clone(link), entries.inspect_err(|error| self.set_aside(link, error)).ok()?))
        });
        Some(listed.collect())
    }

    /// The folders that any member has.
    pub fn list_folders(&self) -> BTreeSet<u64> {
        let listed = self.list(&shard_folder(self.volume), Wait::Patiently).unwrap_or_default();
        let entries = listed.into_iter().flat_map(|(_, entries)| entries);
        entries.filter_map(|entry| u64::from_str_radix(&entry.name, 16).ok()).collect()
    }

    /// The shards in a folder. `None` if `wait` was too short for a member.
    pub fn list_shards(&self, folder: u64, wait: Wait) -> Option<Listings> {
        let mut listings = Listings::default();
        for (link, entries) in self.list(&self.folder_path(folder), wait)? {
            if link.is_former {
                listings.formers.push((link.member, Listing::of(entries)));
            } else {
                listings.members.insert(link.member, Listing::of(entries));
            }
        }
        Some(listings)
    }

    /// Takes one segment in which a read met damage, with the members that hold the damage.
    pub fn take_damaged(&self) -> Option<(SegmentId, MemberSet)> {
        self.damaged.lock().pop_first()
    }

    /// Drops the reports about a segment that has just been dealt with.
    pub fn forget_damage(&self, id: SegmentId, members: MemberSet) {
        let mut damaged = self.damaged.lock();
        if let Some(rest) = damaged.remove(&id).map(|all| all - members).filter(|rest| !rest.is_empty()) {
            damaged.insert(id, rest);
        }
    }
}
