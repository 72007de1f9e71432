//! The records of the journal, and the state that a root and its journal stand for.

use super::payload::Payload;
use super::state::{Counters, ExtraCounters, LaterCounters, State};
use crate::base::wire::Trailing;
use crate::base::{Error, Result, wire};
use crate::index::tree::key::{Key, Value};
use crate::index::usage::ID_LIMIT;
use crate::log::{Head, Shape, Tail};
use bincode::{Decode, Encode};

const WHAT: &str = "a journal record";
/// The most that a key's name and value may take together.
const ENTRY_BYTES_MAX: usize = 5000;

/// What one commit adds to the state.
#[derive(Encode, Decode)]
pub(super) struct JournalRecord {
    pub counters: [u64; 4],
    pub next_segment: u64,
    /// Pairs of a key and its new value, or none.
    pub changes: Vec<u8>,
    pub tail: Option<Tail>,
    pub extra_counters: Trailing<(ExtraCounters, Trailing<LaterCounters>)>,
}

/// The part of an encoded record that can be replayed without the key.
pub(super) fn table_part(record: &[u8]) -> Result<Vec<u8>> {
    let record: JournalRecord = wire::decode(record, WHAT)?;
    let (mut rest, mut changes) = (&record.changes[..], Vec::new());
    while !rest.is_empty() {
        let change: (Key, Option<Value>) = wire::take(&mut rest, WHAT)?;
        if change.0.borrowed().is_of_table() {
            wire::encode_into(&change, &mut changes);
        }
    }
    let counters = record.all_counters().of_table();
    Ok(wire::encode(&JournalRecord::new(counters, record.next_segment, changes, None)))
}

impl JournalRecord {
    pub fn new(counters: Counters, next_segment: u64, changes: Vec<u8>, tail: Option<Tail>) -> Self {
        let extra_counters = Trailing((counters.extra, Trailing(counters.later())));
        Self { counters: counters.basic(), next_segment, changes, tail, extra_counters }
    }

    fn all_counters(&self) -> Counters {
        let (extra, later) = *self.extra_counters;
        Counters::from_stored(self.counters, extra, *later)
    }
}

/// What a store starts from.
pub struct Recovered {
    pub(super) state: State,
    pub next_segment: u64,
}

impl Recovered {
    /// For a new volume.
    pub fn empty() -> Self {
        Self { state: State::default(), next_segment: 1 }
    }

    /// The segment that the journal has left open.
    pub(super) fn open_segment(&self) -> Option<u64> {
        self.state.heads.shared.as_ref().map(|head| head.id.0)
    }

    /// The state of a root's payload, with the records of its journal replayed in memory.
    pub fn replay(payload: &[u8], journal: &[Vec<u8>], shape: Shape) -> Result<Self> {
        let Payload { counters, mut next_segment, tree, gaps, condition, snapshots } =
            Payload::decode(payload)?;
        let mut state = State { gaps, condition, snapshots, counters, ..State::default() };
        state.set_tree(tree);

        for bytes in journal {
            let record: JournalRecord = wire::decode(bytes, WHAT)?;
            next_segment = record.next_segment;
            replay_record(&mut state, &record, shape)?;
        }

        // A segment that was sealed was on the nodes before the record that says so was begun.
        let open = state.heads.shared.take();
        state.heads.shared =
            open.filter(|head| state.changed_usage(head.id).is_some_and(|usage| !usage.is_sealed()));
        if next_segment >= ID_LIMIT / 2 || state.counters.last_object >= 1 << 62 {
            return Err(Error::malformed("the root"));
        }
        Ok(Self { state, next_segment })
    }
}

fn replay_record(state: &mut State, record: &JournalRecord, shape: Shape) -> Result<()> {
    state.counters = record.all_counters();

    let mut changes = &record.changes[..];
    while !changes.is_empty() {
        let (key, value): (Key, Option<Value>) = wire::take(&mut changes, WHAT)?;
        if key.name.len() + value.as_ref().map_or(0, |value| value.len()) > ENTRY_BYTES_MAX {
            return Err(Error::malformed(WHAT));
        }
        state.changes.insert(key, value);
    }

    let Some(tail) = &record.tail else { return Ok(()) };
    state.heads.shared.take_if(|head| head.id != tail.at.segment);
    state.heads.shared.get_or_insert_with(|| Head::new(tail.at.segment, shape)).replay(tail)
}
