//! Making a new volume.

use super::MemberSet;
use super::calls::{self, Wait};
use super::layout::Layout;
use super::link::Place;
use super::records::{Label, Member, Root, SEGMENT_BYTES_MAX, Term, VolumeId};
use super::roster::{Post, Roster};
use super::sight::{self, Sight, ensure_ours, look_at_when_free, places, release};
use super::{Access, Array, BLOCK, PAYLOAD};
use crate::base::error::Context;
use crate::base::{Error, KIB, MIB, Result, Runtime, human};
use crate::code::Code;
use crate::node::Node;
use std::sync::Arc;

impl Array {
    /// How many of these nodes show a sign of belonging to a volume.
    pub fn count_marked(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>]) -> usize {
        let seen = look_at_when_free(runtime, &places(runtime, nodes), Wait::Briefly);
        release(&seen);
        let belongs = |sight: &Sight| {
            matches!(sight, Sight::Marked(_) | Sight::InUse | Sight::Blank { remains: Some(_), .. })
        };
        seen.iter().filter(|(_, sight)| belongs(sight)).count()
    }

    /// Labels the nodes. The volume exists once the first root is published.
    pub fn create(runtime: Arc<Runtime>, nodes: &[Arc<dyn Node>], code: Code) -> Result<Self> {
        code.ensure_nodes(nodes.len())?;
        let (places, volume) = (places(&runtime, nodes), VolumeId(runtime.random()));
        let seen = look_at_when_free(&runtime, &places, Wait::Patiently);
        release(&seen);
        for (place, sight) in seen {
            ensure_ours(&place, &sight, None)?;
            if let Sight::Unreachable(error) = sight {
                return Err(error).context(format_args!("cannot reach {}", place.location()));
            }
        }
        let capacity = prepare(&places, &code)?;
        // Small volumes get small segments, so that the cleaner's reserve stays a small share.
        let row = (code.data_symbols() * BLOCK) as u64;
        let least = (4 * row).max(64 * KIB);
        if capacity < 24 * least {
            let (room, wanted) = (human(capacity), human(24 * least));
            return Err(Error::Refused(format!(
                "these nodes hold {room}, and {code} needs {wanted}; use larger disks"
            )));
        }
        let rows = (capacity / 160).clamp(least, SEGMENT_BYTES_MAX) / row;
        let segment_bytes = rows as usize * code.data_symbols() * PAYLOAD;
        let journal_bytes = (capacity / 256).clamp(32 * KIB, 4 * MIB) as usize / BLOCK * BLOCK;
        let layout = Layout::new(0, code, (0..nodes.len() as u8).collect(), segment_bytes);

        let mut members = Vec::new();
        for (id, place) in (0..).zip(&places) {
            let (serial, location) = (runtime.random(), place.location().to_owned());
            let label = Label { volume, member: id, serial, promised: Vec::new() };
            match calls::call(place, move |place| sight::inscribe(place, &label, None)) {
                Ok(filesystem_id) => {
                    members.push(Member { id, serial, location, filesystem_id, promised: Vec::new() })
                }
                Err(error) => {
                    for place in &places[..members.len()] {
                        let _ = calls::call(place, move |place| super::members::erase(place, volume));
                    }
                    return Err(error).context(format_args!("cannot write to {location}"));
                }
            }
        }
        let root = Root {
            features: Vec::new(),
            volume,
            term: Term::default(),
            sequence: 0,
            generation: 0,
            closed: true,
            writers: MemberSet::EMPTY,
            lineage: Vec::new(),
            abandoned: Vec::new(),
            members: members.clone(),
            layouts: vec![layout.record()],
            segment_bytes: segment_bytes as u32,
            journal_bytes: journal_bytes as u32,
            payload: Vec::new(),
        };
        let mut roster = Roster::new(root, places.iter().cloned().map(Post::new).collect(), runtime.now())?;
        for (member, place) in members.iter().zip(&places) {
            roster.seat(member.id, place, member.filesystem_id, runtime.now());
        }
        Ok(Self::new(runtime, roster, Access::Write))
    }
}

/// Creates the directories, and returns how many decoded bytes they can hold.
fn prepare(places: &[Arc<Place>], code: &Code) -> Result<u64> {
    let mut spaces = Vec::new();
    for place in places {
        let space = calls::call(place, sight::create_and_measure);
        spaces.extend(space.context(format_args!("cannot create {}", place.location()))?);
    }
    let sharers = |pool| spaces.iter().filter(|other| other.pool == pool).count() as u64;
    let least = spaces.iter().map(|space| space.total / sharers(space.pool)).min().unwrap_or(1 << 50);
    Ok(least.saturating_mul(code.data_symbols() as u64) / code.symbols_per_node() as u64)
}
