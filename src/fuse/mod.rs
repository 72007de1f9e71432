//! The adapter between `fuser` and the filesystem, and mounting it.

mod adapter;
mod convert;
mod listeners;
pub mod mount;
mod overflow;
