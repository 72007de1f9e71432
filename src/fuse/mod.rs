//! The adapter between `fuser` and the filesystem, and mounting it.

mod adapter;
mod convert;
pub mod mount;
mod overflow;
mod turns;
