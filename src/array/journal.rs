//! The journal: small records, each coded as one stripe and synced on all writers at once.

use super::MemberSet;
use super::calls::Calls;
use super::{Array, BLOCK};
use crate::base::wire::{self, FRAME_HEADER, Magic};
use crate::base::{Buffer, Error};
use crate::code::Code;
use crate::node::is_unread;
use std::collections::BTreeMap;

const MAGIC: Magic = *b"RGNJ";
/// The record's number and its length.
const PIECE_HEADER: usize = 8;

/// Even, as codes over GF(2¹⁶) need it.
fn symbol_len(code: &Code, record_len: usize) -> usize {
    record_len.div_ceil(code.data_symbols()).next_multiple_of(2).max(2)
}

/// What a record takes up in each node's journal. No two share a page, so a torn write damages
/// no earlier record.
fn piece_len(code: &Code, record_len: usize) -> usize {
    (FRAME_HEADER + PIECE_HEADER + code.symbols_per_node() * symbol_len(code, record_len))
        .next_multiple_of(BLOCK)
}

impl Array {
    fn journal_salt(&self, generation: u64, node: usize, offset: usize) -> u64 {
        wire::salt([self.volume.0, generation, node as u64, offset as u64])
    }

    /// The share of the journal that is used.
    pub fn journal_fill(&self) -> f64 {
        self.roster.lock().journal_at as f64 / self.journal_bytes as f64
    }

    /// Returns whether `record` is durable on every writer. If it is not, the next commit must
    /// publish a root.
    pub fn append_journal(&self, record: &[u8]) -> bool {
        let mut roster = self.roster.lock();
        let layout = roster.current().clone();
        let (code, offset, number) = (&layout.code, roster.journal_at, roster.journal_records);
        let len = piece_len(code, record.len());
        if !roster.settled || roster.root.closed || offset + len > self.journal_bytes {
            return false;
        }
        (roster.journal_at, roster.journal_records) = (offset + len, number + 1);
        let (generation, writers) = (roster.root.generation, roster.root.writers & layout.member_set());
        let links = roster.links(writers);
        drop(roster);

        let symbol_len = symbol_len(code, record.len());
        let mut stripe = record.to_vec();
        stripe.resize((code.data_symbols() + code.parity_symbols()) * symbol_len, 0);
        let mut symbols: Vec<_> = stripe.chunks_mut(symbol_len).collect();
        let (data, parity) = symbols.split_at_mut(code.data_symbols());
        code.encode(data, parity);

        let written = self.write_pieces(&links, (generation, offset as u64), |link| {
            let node = layout.node_of(link.member);
            let mut body = [(number as u32).to_le_bytes(), (record.len() as u32).to_le_bytes()].concat();
            for &symbol in code.symbols_of(node) {
                body.extend_from_slice(symbols[symbol]);
            }
            Buffer::padded(&wire::frame(MAGIC, self.journal_salt(generation, node, offset), &body))
        });
        written == writers
    }

    /// The records that follow the root, and an error if acknowledged ones may be missing.
    pub(super) fn read_journal(&self) -> (Vec<Vec<u8>>, Option<Error>) {
        let roster = self.roster.lock();
        if roster.root.closed {
            return (Vec::new(), None);
        }
        let (layout, generation) = (roster.current().clone(), roster.root.generation);
        let writers = roster.root.writers & layout.member_set();
        let links = roster.links(writers);
        drop(roster);

        let mut calls = Calls::new();
        let len = self.journal_bytes;
        for link in &links {
            calls.start_linked(link, move |place| place.node.journal_read(generation, len));
        }
        let results = links.iter().zip(calls.finish_patiently(len as u64, |_| false));
        let journals: Vec<_> = results.filter_map(|(link, read)| Some((link.member, read?.ok()?))).collect();
        // A page that the disk refused may hold the last record.
        let whole = journals.iter().filter(|(_, journal)| !journal.chunks(BLOCK).any(is_unread));
        let read: MemberSet = whole.map(|(member, _)| *member).collect();

        // By record number and length, then by node.
        let mut pieces: BTreeMap<(u32, u32), BTreeMap<usize, &[u8]>> = BTreeMap::new();
        for (member, journal) in &journals {
            let node = layout.node_of(*member);
            for offset in (0..journal.len()).step_by(BLOCK) {
                let salt = self.journal_salt(generation, node, offset);
                if let Ok(body) = wire::unframe(MAGIC, salt, &journal[offset..])
                    && let Some((number, rest)) = body.split_first_chunk()
                    && let Some((len, symbols)) = rest.split_first_chunk()
                {
                    let key = (u32::from_le_bytes(*number), u32::from_le_bytes(*len));
                    pieces.entry(key).or_default().insert(node, symbols);
                }
            }
        }
        let records: Vec<_> = (0..)
            .zip(&pieces)
            .map_while(|(expected, (&(number, len), pieces))| {
                decode(&layout.code, len as usize, pieces).filter(|_| number == expected)
            })
            .collect();

        // A record is begun only after the one before it was acknowledged.
        let has_gap = pieces.keys().any(|(number, _)| *number as usize > records.len());
        let loss = (has_gap || layout.margin(read).is_none()).then(|| {
            let absent = self.roster.lock().describe(writers - read);
            let error = if read == writers { Error::Lost } else { Error::Away };
            error(format!(
                "the journal cannot be read past commit {}, so the last synced changes may be missing. \
                 Bring back all nodes, or give those changes up with -o rewind.{absent}",
                records.len()
            ))
        });
        (records, loss)
    }
}

fn decode(code: &Code, len: usize, pieces: &BTreeMap<usize, &[u8]>) -> Option<Vec<u8>> {
    let symbol_len = symbol_len(code, len);
    let whole = |node| pieces.get(&node).is_some_and(|p| p.len() == code.symbols_per_node() * symbol_len);
    let data: Vec<usize> = (0..code.data_symbols()).collect();
    let plan = code.plan(|slot| whole(slot.node), &data).ok()?;
    let inputs: Vec<_> = plan
        .reads()
        .iter()
        .map(|slot| &pieces[&slot.node][slot.position * symbol_len..][..symbol_len])
        .collect();
    let mut record = vec![0; data.len() * symbol_len];
    plan.run(&inputs, &mut record.chunks_mut(symbol_len).collect::<Vec<_>>());
    record.truncate(len);
    Some(record)
}
