//! Making a new volume.

use super::Assembled;
use super::scan::{Scan, endpoints};
use crate::array::block::{BLOCK, PAYLOAD};
use crate::array::endpoint::calls::{self, Wait};
use crate::array::endpoint::contents::Contents;
use crate::array::endpoint::{Endpoint, setup};
use crate::array::info::{Access, VolumeInfo};
use crate::array::layout::Layout;
use crate::array::locations::Locations;
use crate::array::member_set::MemberSet;
use crate::array::membership::Membership;
use crate::array::records::{Label, Member, Root, SEGMENT_BYTES_MAX, Term, VolumeId};
use crate::array::shared_space::SharedSpace;
use crate::array::space::UNLIMITED;
use crate::base::error::Context;
use crate::base::{Error, KIB, MIB, Result, Runtime, human};
use crate::code::Code;
use crate::node::Node;
use std::sync::Arc;

/// Labels the nodes. The volume exists once its first root is published.
pub fn label_volume(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>], code: Code) -> Result<Assembled> {
    code.ensure_nodes(nodes.len())?;
    let (endpoints, volume) = (endpoints(runtime, nodes), VolumeId(runtime.random()));
    ensure_blank(runtime, &endpoints)?;

    let capacity = create_directories(&endpoints, &code)?;
    let segment_bytes = choose_segment_bytes(capacity, &code)?;
    let journal_bytes = (capacity / 256).clamp(32 * KIB, 4 * MIB) as usize / BLOCK * BLOCK;
    let layout = Layout::new(0, code, (0..nodes.len() as u8).collect(), segment_bytes);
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
        members: label_all(runtime, &endpoints, volume)?,
        layouts: vec![layout.record()],
        segment_bytes: segment_bytes as u32,
        journal_bytes: journal_bytes as u32,
        payload: Vec::new(),
    };

    let membership = Membership::new(runtime, VolumeInfo::new(&root, Access::Write), &root)?;
    let locations = Locations::new();
    for (member, endpoint) in root.members.iter().zip(&endpoints) {
        membership.attach_empty(member.id, endpoint, member.filesystem_id);
        locations.add(endpoint, None);
    }
    Ok(Assembled { membership, locations, root, payload: Vec::new(), has_majority: true })
}

fn ensure_blank(runtime: &Runtime, endpoints: &[Arc<Endpoint>]) -> Result<()> {
    let scan = Scan::when_free(runtime, endpoints, Wait::Patiently);
    scan.release();
    for (endpoint, contents) in scan.0 {
        contents.ensure_ours(endpoint.location(), None)?;
        if let Contents::Unreachable(error) = contents {
            return Err(error).context(format_args!("cannot reach {}", endpoint.location()));
        }
    }
    Ok(())
}

/// Returns how many decoded bytes they can hold.
fn create_directories(endpoints: &[Arc<Endpoint>], code: &Code) -> Result<u64> {
    let mut spaces = Vec::new();
    for (member, endpoint) in (0..).zip(endpoints) {
        let space = calls::call(endpoint, setup::create_and_measure);
        let space = space.context(format_args!("cannot create {}", endpoint.location()))?;
        spaces.extend(space.map(|space| (member, space)));
    }
    let smallest =
        SharedSpace::group(spaces).iter().map(SharedSpace::size_for_each).min().unwrap_or(UNLIMITED);
    Ok(smallest.saturating_mul(code.data_symbols() as u64) / code.symbols_per_node() as u64)
}

/// Small volumes get small segments, so that the cleaner's reserve stays a small share.
fn choose_segment_bytes(capacity: u64, code: &Code) -> Result<usize> {
    const SEGMENTS_MIN: u64 = 24;
    const SEGMENTS_WANTED: u64 = 160;
    let row_bytes = (code.data_symbols() * BLOCK) as u64;
    let smallest = (4 * row_bytes).max(64 * KIB);
    if capacity < SEGMENTS_MIN * smallest {
        let (room, wanted) = (human(capacity), human(SEGMENTS_MIN * smallest));
        return Err(Error::Refused(format!(
            "these nodes hold {room}, and {code} needs {wanted}; use larger disks"
        )));
    }

    let rows = (capacity / SEGMENTS_WANTED).clamp(smallest, SEGMENT_BYTES_MAX) / row_bytes;
    Ok(rows as usize * code.data_symbols() * PAYLOAD)
}

/// If one fails, those before it are emptied again.
fn label_all(runtime: &Runtime, endpoints: &[Arc<Endpoint>], volume: VolumeId) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for (id, endpoint) in (0..).zip(endpoints) {
        let (serial, location) = (runtime.random(), endpoint.location().to_owned());
        let label = Label::new(volume, id, serial);
        match calls::call(endpoint, move |endpoint| setup::write_label(endpoint, &label, None)) {
            Ok(filesystem_id) => {
                members.push(Member { id, serial, location, filesystem_id, promised: Vec::new() });
            }
            Err(error) => {
                for labelled in &endpoints[..members.len()] {
                    let _ = calls::call(labelled, move |endpoint| setup::erase(endpoint, volume));
                }
                return Err(error).context(format_args!("cannot write to {location}"));
            }
        }
    }
    Ok(members)
}
