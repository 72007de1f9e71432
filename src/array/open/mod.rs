//! Finding a volume's nodes, or labelling those of a new one.

pub mod assemble;
pub mod create;
pub mod scan;

use super::locations::Locations;
use super::membership::Membership;
use super::records::Root;

/// A volume whose nodes are attached.
pub struct Assembled {
    pub membership: Membership,
    pub locations: Locations,
    /// The newest root, and apart from it its payload.
    pub root: Root,
    pub payload: Vec<u8>,
    /// Whether enough nodes were seen to be sure that no newer root exists.
    pub has_majority: bool,
}
