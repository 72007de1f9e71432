//! Spreading the reads of a rebuild evenly, where the code leaves a choice of helpers.

use crate::array::{MemberId, MemberSet};
use crate::code::SymbolSet;
use crate::repair::survey::folder::Finding;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// By member: the rows of symbols that it is going to send.
#[derive(Default)]
pub struct HelperLoad(BTreeMap<MemberId, usize>);

impl HelperLoad {
    /// The busiest holders without which the shards of `sources` are had as cheaply. The others count as busier.
    pub fn spare_busiest(&mut self, finding: &Finding, sources: MemberSet) -> MemberSet {
        let (geometry, holders) = (&finding.geometry, finding.holders.whole);
        if geometry.code.planes() > 1 {
            // Its cheapest plan needs them all.
            return MemberSet::EMPTY;
        }
        let (code, placement) = (&geometry.code, geometry.placement);
        let wanted: SymbolSet =
            placement.nodes_of(sources).iter().flat_map(|node| code.symbols_of(node)).copied().collect();
        let plan_with = |helpers: MemberSet| {
            code.best_effort(code.slots_where(|slot| helpers.contains(placement[slot.node])), wanted)
        };

        let mut busiest_first: Vec<_> = holders.iter().collect();
        busiest_first.sort_by_key(|member| Reverse(self.0.get(member)));
        let (mut spared, mut plan) = (MemberSet::EMPTY, plan_with(holders));
        for member in busiest_first {
            let other = plan_with((holders - spared).without(member));
            if other.lost.is_empty() && other.reads().len() <= plan.reads().len() {
                spared.insert(member);
                plan = other;
            }
        }

        for slot in plan.reads() {
            *self.0.entry(placement[slot.node]).or_default() += geometry.rows;
        }
        spared
    }
}
