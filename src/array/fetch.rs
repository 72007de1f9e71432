//! Getting verified blocks of a segment: read if they are there, decoded if they are not.
//!
//! Healthy reads, degraded reads, repair and scrubbing all come through here. Damage is judged row
//! by row, and each row gets the cheapest plan for what is left of it.

use super::Array;
use super::MemberSet;
use super::block::{BLOCK, PAYLOAD, Salt, copy_out};
use super::calls::{Calls, late, utmost_patience};
use super::fetched::{Fetched, Row};
use super::layout::{Geometry, Run};
use super::link::Link;
use crate::base::{Buffer, Error, Result};
use crate::code::{NodeSet, Plan, Slot, SlotSet, SymbolSet};
use crate::node::is_unread;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const DAMAGED_MAX: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Someone waits, so a slow node is soon read around.
    Serve,
    /// Counts as repair traffic, and does not read from these members.
    Repair { without: MemberSet },
    /// Reads every copy of the wanted symbols, and decodes nothing.
    Verify,
}

pub struct Want {
    pub symbol: usize,
    pub rows: Range<usize>,
}

/// Rows of the window to read from one slot.
struct Read {
    slot: Slot,
    rows: Vec<Range<usize>>,
}

struct Fetch<'a> {
    array: &'a Array,
    purpose: Purpose,
    /// By node of the code.
    links: Vec<Option<Arc<Link>>>,
    /// The code's nodes: those that are out of this fetch, and those that are asked only if
    /// nothing else will do.
    out: NodeSet,
    slow: NodeSet,
    /// Those that were late once already, and are given all their time if they are asked again.
    late: NodeSet,
    /// Those that were stuck, and have answered since.
    awake: NodeSet,
    result: Fetched,
}

impl Array {
    pub fn fetch(&self, geometry: &Geometry, wants: &[Want], purpose: Purpose) -> Fetched {
        let first_row = wants.iter().map(|want| want.rows.start).min().unwrap_or(0);
        let end_row = wants.iter().map(|want| want.rows.end).max().unwrap_or(0);
        let mut rows = vec![Row::default(); end_row - first_row];
        for want in wants {
            for row in want.rows.clone() {
                rows[row - first_row].wanted.insert(want.symbol);
            }
        }
        let (layout, roster) = (&geometry.layout, self.roster.lock());
        let links: Vec<_> = layout.members.iter().map(|id| roster.seats.get(id)?.link.clone()).collect();
        drop(roster);
        let nodes = |chosen: &dyn Fn(&Option<Arc<Link>>) -> bool| {
            (0..links.len()).filter(|&node| chosen(&links[node])).collect::<NodeSet>()
        };

        let slow = nodes(&|link| link.as_ref().is_some_and(|l| l.is_lagging()));
        let skipped =
            if let Purpose::Repair { without } = purpose { layout.nodes_of(without) } else { NodeSet::EMPTY };
        let unheard = nodes(&Option::is_none) - skipped;
        let symbols = layout.code.symbols();
        let buffers = std::iter::repeat_with(Buffer::default).take(symbols).collect();
        let result =
            Fetched { geometry: geometry.clone(), first_row, rows, buffers, unheard, patchy: NodeSet::EMPTY };
        let mut fetch = Fetch {
            array: self,
            purpose,
            links,
            out: unheard | skipped,
            slow,
            late: NodeSet::EMPTY,
            awake: NodeSet::EMPTY,
            result,
        };
        if purpose == Purpose::Verify {
            fetch.verify();
        } else {
            fetch.run();
            if !fetch.result.is_complete() {
                fetch.ask_former_nodes();
                fetch.poison_lost();
            }
        }
        fetch.result
    }

    /// Fetches the blocks that hold a range of decoded bytes, and no others.
    pub fn fetch_bytes(&self, geometry: &Geometry, range: Range<usize>, purpose: Purpose) -> Result<Fetched> {
        if range.end > geometry.segment.len as usize {
            return Err(Error::malformed("an address in the log"));
        }
        Ok(self.fetch(geometry, &wants(geometry, range), purpose))
    }

    pub fn fetch_stripe(&self, geometry: &Geometry, stripe: usize) -> Fetched {
        self.fetch(geometry, &wants(geometry, geometry.stripe_bytes(stripe)), Purpose::Serve)
    }

    /// The common small read: a few blocks, on nodes that are well. Anything else,
    /// damage included, is left to `fetch`.
    fn read_quickly(&self, geometry: &Geometry, offset: usize, into: &mut [u8]) -> Option<()> {
        const BYTES_MAX: usize = 48 << 10;
        let end = offset + into.len();
        // More than a few symbols are better read side by side.
        if into.len() > BYTES_MAX
            || end > geometry.segment.len as usize
            || geometry.runs(offset..end).nth(3).is_some()
        {
            return None;
        }
        geometry
            .runs(offset..end)
            .try_for_each(|run| self.read_run(geometry, &run, &mut into[run.from..][..run.len]))
    }

    fn read_run(&self, geometry: &Geometry, run: &Run, into: &mut [u8]) -> Option<()> {
        let layout = &geometry.layout;
        let slot = layout.code.slots().iter().find(|slot| slot.symbol == run.symbol)?;
        let link = self.roster.lock().seats.get(&layout.members[slot.node])?.link.clone();
        let link = link.filter(|link| !link.is_lagging())?;
        let (rows, salt) = (run.rows(), Salt::new(self.volume, &geometry.segment, run.symbol));
        let (mut blocks, start) =
            (Buffer::new(rows.len() * BLOCK), slot.position * geometry.rows + rows.start);
        link.place.node.read_quickly(
            &self.shard_path(geometry.segment.name()),
            (start * BLOCK) as u64,
            &mut blocks,
        )?;
        let sound = rows.zip(blocks.chunks(BLOCK)).all(|(row, block)| salt.verify(row, block));
        sound.then(|| copy_out(&blocks, run.offset % PAYLOAD, into))
    }

    pub fn read(&self, geometry: &Geometry, offset: usize, into: &mut [u8]) -> Result<()> {
        if self.read_quickly(geometry, offset, into).is_some() {
            return Ok(());
        }
        self.fetch_bytes(geometry, offset..offset + into.len(), Purpose::Serve)?.read(offset, into)
    }
}

fn wants(geometry: &Geometry, range: Range<usize>) -> Vec<Want> {
    geometry.runs(range).map(|run| Want { symbol: run.symbol, rows: run.rows() }).collect()
}

impl Fetch<'_> {
    /// Each round gains blocks, or rules out blocks or nodes, so the rounds end.
    fn run(&mut self) {
        loop {
            let Some(plans) = self.plans() else {
                self.await_stuck();
                continue;
            };
            let mut reads: Vec<Read> = Vec::new();
            for (rows, plan) in &plans {
                let have = self.result.rows[rows.start].have;
                for &slot in plan.reads().iter().filter(|slot| !have.contains(slot.symbol)) {
                    match reads.iter_mut().find(|read| read.slot.symbol == slot.symbol) {
                        None => reads.push(Read { slot, rows: vec![rows.clone()] }),
                        // The symbol's buffer goes to one node at a time.
                        Some(read) if read.slot != slot => {}
                        Some(read) => match read.rows.last_mut() {
                            Some(last) if last.end == rows.start => last.end = rows.end,
                            _ => read.rows.push(rows.clone()),
                        },
                    }
                }
            }
            if reads.is_empty() {
                for (rows, plan) in plans.into_iter().filter(|(_, plan)| !plan.is_copy()) {
                    self.compute(rows, &plan);
                }
                return;
            }
            self.load(reads);
        }
    }

    /// Lets former nodes stand in, one after the other, for the members that lack what is lost.
    fn ask_former_nodes(&mut self) {
        let layout = Arc::clone(&self.result.geometry.layout);
        let mut stand_ins = self.array.roster.lock().formers.clone();
        stand_ins.retain(|link| layout.members.contains(&link.member));
        let slots_of = |node: usize| layout.code.slots_where(|slot| slot.node == node);
        // What was found on a member itself, by node of the code and then by row.
        let mut own_bad: BTreeMap<usize, Vec<SlotSet>> = BTreeMap::new();

        while !self.result.is_complete() {
            let lacking = self.result.rows.iter().filter(|row| !row.missing().is_empty());
            let bad = lacking.fold(SlotSet::EMPTY, |all, row| all | row.bad);
            let falls_short = |node: usize| self.out.contains(node) || bad.intersects(slots_of(node));
            let Some(next) = stand_ins.iter().position(|link| falls_short(layout.node_of(link.member)))
            else {
                break;
            };
            let link = stand_ins.remove(next);
            let node = layout.node_of(link.member);
            let replaced = self.links[node].replace(link);
            if let Entry::Vacant(first_time) = own_bad.entry(node) {
                first_time.insert(self.result.rows.iter().map(|row| row.bad & slots_of(node)).collect());
                // The member may still have blocks that the former nodes lack.
                stand_ins.extend(replaced.filter(|_| !self.out.contains(node)));
            }
            self.out.remove(node);
            for row in &mut self.result.rows {
                row.bad -= slots_of(node);
            }
            self.run();
        }

        for (node, bad_by_row) in own_bad {
            for (row, bad) in self.result.rows.iter_mut().zip(bad_by_row) {
                row.bad = (row.bad - slots_of(node)) | bad;
            }
        }
    }

    fn verify(&mut self) {
        let layout = Arc::clone(&self.result.geometry.layout);
        let wanted = self.result.rows.iter().fold(SymbolSet::EMPTY, |all, row| all | row.wanted);
        let mut left: Vec<Slot> = layout.code.slots().to_vec();
        left.retain(|slot| wanted.contains(slot.symbol) && !self.out.contains(slot.node));
        while !left.is_empty() {
            let mut busy = SymbolSet::EMPTY;
            let first_of_its_symbol = |slot: &mut Slot| busy.insert(slot.symbol);
            let all = 0..self.result.rows.len();
            let round = left.extract_if(.., first_of_its_symbol);
            let reads = round.map(|slot| Read { slot, rows: Vec::from([all.clone()]) }).collect();
            self.load(reads);
        }
    }

    /// The nodes at which an earlier read still hangs, each with since when.
    fn stuck(&self) -> Vec<(usize, Arc<Link>, Duration)> {
        let candidates = (self.slow - self.out - self.awake).iter();
        let stuck = candidates.filter_map(|node| {
            let link = self.links[node].clone()?;
            link.stuck_since().map(|since| (node, link, since))
        });
        stuck.collect()
    }

    /// Waits until one of the stuck nodes answers or is given up. Asking one of them again would
    /// bet on it, while another may be the first to wake.
    fn await_stuck(&mut self) {
        let (runtime, stuck) = (&self.array.runtime, self.stuck());
        let before = self.out | self.awake;
        while !stuck.is_empty() && self.out | self.awake == before {
            runtime.sleep(Duration::from_millis(10));
            for &(node, ref link, since) in &stuck {
                let silent_for = runtime.since(link.place.advanced_at().max(since));
                if link.stuck_since() != Some(since) {
                    self.awake.insert(node);
                } else if link.cut.load(Relaxed) || silent_for > utmost_patience(runtime) {
                    self.array.set_aside(link, &late());
                    self.out.insert(node);
                    self.result.unheard.insert(node);
                }
            }
        }
    }

    /// A plan for each stretch of like rows that still lacks something. `None` if one needs a node
    /// that is stuck.
    fn plans(&self) -> Option<Vec<(Range<usize>, Arc<Plan>)>> {
        let code = &self.result.geometry.layout.code;
        let stuck: NodeSet = self.stuck().iter().map(|(node, ..)| *node).collect();
        let (mut plans, mut start) = (Vec::new(), 0);
        for like in self.result.rows.chunk_by(|a, b| a == b) {
            let (row, rows) = (like[0], start..start + like.len());
            start = rows.end;
            if row.missing().is_empty() {
                continue;
            }
            let had = code.slots_where(|slot| row.have.contains(slot.symbol));
            let without = |nodes: NodeSet| {
                let usable = code.slots_where(|slot| !nodes.contains(slot.node)) - row.bad;
                code.best_effort(usable | had, row.wanted)
            };
            let mut plan = without(self.out | self.slow);
            if !plan.lost.is_empty() {
                plan = without(self.out | stuck);
                if plan.lost != without(self.out).lost {
                    return None;
                }
            }
            plans.push((rows, plan));
        }
        Some(plans)
    }

    fn take_buffer(&mut self, symbol: usize) -> Buffer {
        let buffer = std::mem::take(&mut self.result.buffers[symbol]);
        if buffer.is_empty() { Buffer::new(self.result.rows.len() * BLOCK) } else { buffer }
    }

    fn load(&mut self, reads: Vec<Read>) {
        let (geometry, first_row) = (self.result.geometry.clone(), self.result.first_row);
        let name: Arc<str> = self.array.shard_path(geometry.segment.name()).into();
        let asked: NodeSet = reads.iter().map(|read| read.slot.node).collect();
        let serving = self.purpose == Purpose::Serve;
        let patient = !serving || asked.intersects(self.late | self.awake);
        let (mut calls, mut started) = (Calls::new(), Vec::new());
        for read in reads {
            let Some(link) = self.links[read.slot.node].clone() else { continue };
            let bytes = (read.rows.iter().map(Range::len).sum::<usize>() * BLOCK) as u64;
            let running = Arc::new(());
            let token = Arc::downgrade(&running);
            let mut buffer = self.take_buffer(read.slot.symbol);
            let (name, rows) = (Arc::clone(&name), read.rows.clone());
            let salt = Salt::new(self.array.volume, &geometry.segment, read.slot.symbol);
            let start = read.slot.position * geometry.rows + first_row;
            calls.start_linked(&link, move |place| {
                let (_running, mut bad) = (running, Vec::new());
                for rows in rows {
                    let blocks = &mut buffer[rows.start * BLOCK..rows.end * BLOCK];
                    let len = place.node.read(&name, ((start + rows.start) * BLOCK) as u64, blocks)?;
                    blocks[len..].fill(0);
                    let mut blocks = blocks[..len].chunks_exact(BLOCK);
                    bad.extend(
                        rows.filter(|row| !blocks.next().is_some_and(|b| salt.verify(first_row + row, b))),
                    );
                }
                Ok((buffer, bad))
            });
            started.push((read, link, bytes, token));
        }

        let results = if patient {
            let most = started.iter().map(|(_, _, bytes, _)| *bytes).max().unwrap_or(0);
            calls.finish_patiently(most, |_| !serving)
        } else {
            let allowances = started.iter().map(|(_, link, bytes, _)| link.place.allowance(*bytes));
            calls.finish_within(allowances.max().unwrap_or_default())
        };
        for ((read, link, bytes, token), result) in started.into_iter().zip(results) {
            match result {
                Some(Ok((buffer, bad))) => {
                    if matches!(self.purpose, Purpose::Repair { .. }) {
                        link.counters.repair_bytes_read.fetch_add(bytes, Relaxed);
                    }
                    self.result.buffers[read.slot.symbol] = buffer;
                    self.accept(&read, &link, &bad);
                }
                Some(Err(error)) => self.reject(&read, &link, &error),
                None if patient => self.reject(&read, &link, &late()),
                None => {
                    self.forget(read.slot.symbol);
                    self.slow.insert(read.slot.node);
                    self.late.insert(read.slot.node);
                    link.note_abandoned(token);
                }
            }
        }
    }

    /// The symbol's buffer went with a call that did not bring it back.
    fn forget(&mut self, symbol: usize) {
        for row in &mut self.result.rows {
            row.have.remove(symbol);
        }
    }

    fn accept(&mut self, read: &Read, link: &Link, bad: &[usize]) {
        let slot = self.result.geometry.layout.code.slot_index(read.slot);
        for at in read.rows.iter().flat_map(Range::clone) {
            let row = &mut self.result.rows[at];
            if bad.binary_search(&at).is_ok() {
                row.bad.insert(slot);
            } else {
                row.good.insert(slot);
                row.have.insert(read.slot.symbol);
            }
        }
        let blocks = &self.result.buffers[read.slot.symbol];
        if bad.iter().any(|row| is_unread(&blocks[row * BLOCK..][..BLOCK])) {
            self.result.patchy.insert(read.slot.node);
        }
        if !bad.is_empty() {
            link.counters.checksum_errors.fetch_add(bad.len() as u64, Relaxed);
            self.report_damage(link);
        }
    }

    fn reject(&mut self, read: &Read, link: &Arc<Link>, error: &io::Error) {
        self.forget(read.slot.symbol);
        let node = read.slot.node;
        match error.kind() {
            // Its shard is not rebuilt yet, or the next survey finds it missing.
            ErrorKind::NotFound => drop(self.out.insert(node)),
            // A store's own time limit is short, so it gets a second try.
            ErrorKind::TimedOut if !self.late.contains(node) && link.place.node.is_remote() => {
                self.slow.insert(node);
                self.late.insert(node);
                link.note_lag();
            }
            kind => {
                link.counters.read_errors.fetch_add(1, Relaxed);
                self.out.insert(node);
                self.result.unheard.insert(node);
                if kind == ErrorKind::TimedOut || kind == ErrorKind::NotConnected {
                    self.array.set_aside(link, error);
                } else if !link.cut.load(Relaxed) {
                    let slot = self.result.geometry.layout.code.slot_index(read.slot);
                    for at in read.rows.iter().flat_map(Range::clone) {
                        self.result.rows[at].bad.insert(slot);
                    }
                    self.report_damage(link);
                }
            }
        }
    }

    fn report_damage(&self, link: &Link) {
        let mut damaged = self.array.damaged.lock();
        if self.purpose != Purpose::Verify && !link.is_former && damaged.len() < DAMAGED_MAX {
            damaged.entry(self.result.geometry.segment.id).or_default().insert(link.member);
            self.array.repair_bell.ring();
        }
    }

    fn compute(&mut self, rows: Range<usize>, plan: &Plan) {
        let mut outputs: Vec<_> =
            plan.computed.iter().map(|symbol| (symbol, self.take_buffer(symbol))).collect();
        let Fetched { geometry, first_row, buffers, .. } = &self.result;
        for row in rows.clone() {
            let payload = row * BLOCK..row * BLOCK + PAYLOAD;
            let inputs: Vec<_> =
                plan.reads().iter().map(|slot| &buffers[slot.symbol][payload.clone()]).collect();
            let mut targets: Vec<_> =
                outputs.iter_mut().map(|(_, buffer)| &mut buffer[payload.clone()]).collect();
            plan.compute(&inputs, &mut targets);
            if self.purpose != Purpose::Serve {
                for (symbol, buffer) in &mut outputs {
                    let salt = Salt::new(self.array.volume, &geometry.segment, *symbol);
                    salt.sign(first_row + row, &mut buffer[row * BLOCK..][..BLOCK]);
                }
            }
        }
        for (symbol, buffer) in outputs {
            self.result.buffers[symbol] = buffer;
        }
        for row in &mut self.result.rows[rows] {
            row.have |= plan.computed;
        }
    }

    /// Zeros fail their checksum, so a block that is lost stays known as lost wherever it is copied.
    fn poison_lost(&mut self) {
        for (symbol, row) in self.result.lost().collect::<Vec<_>>() {
            let mut buffer = self.take_buffer(symbol);
            buffer[(row - self.result.first_row) * BLOCK..][..BLOCK].fill(0);
            self.result.buffers[symbol] = buffer;
        }
    }
}
