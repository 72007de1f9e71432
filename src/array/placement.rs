//! Which member plays each node of a code.

use super::member_set::{MEMBERS_MAX, MemberId, MemberSet};
use crate::code::{NODES_MAX, NodeSet};
use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use std::ops::Deref;

/// Distinct members, in the order of the code's nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Placement {
    len: u8,
    members: [MemberId; NODES_MAX],
}

impl Placement {
    pub fn member_set(&self) -> MemberSet {
        self.iter().copied().collect()
    }

    /// The code's nodes that are played by these members.
    pub fn nodes_of(&self, members: MemberSet) -> NodeSet {
        (0..self.len()).filter(|&node| members.contains(self[node])).collect()
    }

    /// The inverse of `nodes_of`.
    pub fn members_of(&self, nodes: NodeSet) -> MemberSet {
        nodes.iter().map(|node| self[node]).collect()
    }

    /// The code's node that `member` plays. It must be one of these.
    pub fn node_of(&self, member: MemberId) -> usize {
        self.iter().take_while(|&&other| other != member).count()
    }

    /// With `to`, which must not be among them, in the place of `from`.
    pub fn moved(&self, from: MemberId, to: MemberId) -> Self {
        self.iter().map(|&member| if member == from { to } else { member }).collect()
    }
}

impl Deref for Placement {
    type Target = [MemberId];

    fn deref(&self) -> &[MemberId] {
        &self.members[..self.len.into()]
    }
}

/// No code has more nodes than it takes.
impl FromIterator<MemberId> for Placement {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Self {
        let mut placement = Self::default();
        for (place, member) in placement.members.iter_mut().zip(members) {
            *place = member;
            placement.len += 1;
        }
        placement
    }
}

impl Encode for Placement {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        self[..].encode(encoder)
    }
}

impl<Context> Decode<Context> for Placement {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let len = u64::decode(decoder)?;
        let members = (0..len.min(NODES_MAX as u64)).map(|_| MemberId::decode(decoder));
        let placement: Self = members.collect::<Result<_, _>>()?;
        let is_sound =
            placement.member_set().len() as u64 == len && placement.iter().all(|&id| id < MEMBERS_MAX);
        if is_sound { Ok(placement) } else { Err(DecodeError::Other("a placement")) }
    }
}

bincode::impl_borrow_decode!(Placement);
