//! Telling from their checksums which node of the code each shard was written for.

use crate::array::block::{BLOCK, Salt};
use crate::array::endpoint::attachment::Attachment;
use crate::array::endpoint::calls;
use crate::array::layout::Geometry;
use crate::array::member_set::MemberSet;
use crate::array::membership::view::View;
use crate::array::paths;
use crate::array::placement::Placement;
use crate::array::records::VolumeId;
use crate::base::Buffer;

/// The placement of a segment of a pool whose row is lost. A node of the code whose shard is not found goes
/// to a member that lacks one, so that it is rebuilt. `None` if that would take a guess.
pub fn find_placement(view: &View, geometry: &Geometry, holders: MemberSet) -> Option<Placement> {
    let mut players = vec![None; geometry.layout.code.nodes()];
    let mut unknown = holders;
    for holder in view.attachments(holders) {
        if let Some(node) = find_role(view.info().id, geometry, &holder) {
            players[node].get_or_insert(holder.member);
            unknown.remove(holder.member);
        }
    }

    let others = geometry.layout.member_set() - holders;
    let mut stand_ins: Vec<_> = (others & view.readable()).iter().collect();
    // With one node of the code left over, a shard that cannot be read now can only be that one's.
    if players.iter().filter(|player| player.is_none()).count() == 1 {
        stand_ins.extend((unknown | others).iter());
    }
    let mut stand_ins = stand_ins.into_iter();
    players.into_iter().map(|player| player.or_else(|| stand_ins.next())).collect()
}

/// The one node of the code that most of a few blocks are signed for.
fn find_role(volume: VolumeId, geometry: &Geometry, holder: &Attachment) -> Option<usize> {
    let code = &geometry.layout.code;
    let mut votes = vec![0; code.nodes()];
    for row in [0, geometry.rows / 2, geometry.rows - 1] {
        for &own in &code.slots()[..code.symbols_per_node()] {
            let (path, offset) =
                (paths::shard(volume, geometry.segment.name()), geometry.shard_offset(own, row));
            let read = calls::call(&holder.endpoint, move |endpoint| {
                let mut block = Buffer::new(BLOCK);
                Ok((endpoint.node().read(&path, offset, &mut block)? == BLOCK).then_some(block))
            });
            let Some(block) = read.ok()? else { continue };
            for slot in code.slots().iter().filter(|slot| slot.position == own.position) {
                votes[slot.node] +=
                    usize::from(Salt::new(volume, &geometry.segment, slot.symbol).verify(row, &block));
            }
        }
    }

    let most = votes.iter().copied().max().filter(|&most| most > 0)?;
    let mut leaders = (0..votes.len()).filter(|&node| votes[node] == most);
    leaders.next().filter(|_| leaders.next().is_none())
}
