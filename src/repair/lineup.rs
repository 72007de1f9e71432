//! The nodes that a command names: members, and others that are to become members.

use super::commands::ensure_erasable;
use super::survey::Surveyor;
use crate::array::{Array, Candidate, LabelledNode, MEMBERS_MAX, MemberId};
use crate::base::{Error, Result};
use crate::node::{Node, Space};
use std::sync::Arc;

#[derive(Default)]
pub struct Lineup {
    pub members: Vec<MemberId>,
    /// Those among them that are no members yet.
    pub candidates: Vec<(MemberId, Candidate)>,
}

impl Lineup {
    /// Writes to no node.
    pub fn of(array: &Array, surveyor: &Surveyor, nodes: Vec<Arc<dyn Node>>) -> Result<Self> {
        let view = array.view();
        let (mut lineup, mut free_ids) = (Self::default(), view.free_ids());
        for node in nodes {
            let location = node.location();
            if let Some(member) = array.view().find_member(location) {
                if !array.view().writable().contains(member) {
                    return Err(Error::Refused(format!(
                        "{location} is not well; leave it out, or repair it first"
                    )));
                }
                lineup.members.push(member);
                continue;
            }

            let too_many = || {
                Error::Refused(format!(
                    "a volume has at most {MEMBERS_MAX} nodes, also in the middle of a reshape; remove some first"
                ))
            };
            let id = free_ids.next().ok_or_else(too_many)?;
            let candidate = array.reconfigurer.examine(node)?;
            ensure_erasable(surveyor, &candidate, id)?;
            lineup.members.push(id);
            lineup.candidates.push((id, candidate));
        }
        Ok(lineup)
    }

    pub fn joining(&self) -> Vec<(MemberId, Option<Space>)> {
        self.candidates.iter().map(|(id, candidate)| (*id, candidate.space)).collect()
    }

    /// If one fails, those that were blank are emptied again.
    pub fn label_all(&self, array: &Array) -> Result<Vec<(MemberId, LabelledNode)>> {
        let reconfigurer = &array.reconfigurer;
        let (mut labelled, mut were_blank) = (Vec::new(), Vec::new());
        for (id, candidate) in &self.candidates {
            let node = reconfigurer.label(candidate, *id).inspect_err(|_| {
                for node in &were_blank {
                    reconfigurer.erase(node);
                }
            })?;
            if candidate.is_blank() {
                were_blank.push(node.clone());
            }
            labelled.push((*id, node));
        }
        Ok(labelled)
    }
}
