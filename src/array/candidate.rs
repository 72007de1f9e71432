//! A location on its way to becoming a member.

use super::endpoint::Endpoint;
use super::member_set::MemberId;
use crate::node::Space;
use std::sync::Arc;

/// What a location that holds no member holds of this volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OldShards {
    None,
    Of(MemberId),
    /// Shards of which it is not known what role they have.
    Unlabelled,
}

/// A location that was found fit to become a member. Nothing has been written to it.
pub struct Candidate {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) old_shards: OldShards,
    pub space: Option<Space>,
}

impl Candidate {
    pub fn location(&self) -> &str {
        self.endpoint.location()
    }

    pub fn is_blank(&self) -> bool {
        self.old_shards == OldShards::None
    }

    /// Whether it holds shards from an earlier time as `member`. Those are kept.
    pub fn has_played(&self, member: MemberId) -> bool {
        self.old_shards == OldShards::Of(member)
    }

    /// Whether making it `member` erases shards of this volume.
    pub fn must_be_erased_for(&self, member: MemberId) -> bool {
        !self.is_blank() && !self.has_played(member)
    }
}
