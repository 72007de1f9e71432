//! The adapter between `fuser` and the filesystem, and mounting it.

mod adapter;
mod caching;
pub mod connection;
mod convert;
mod ioctl;
mod kernel;
mod listeners;
pub mod mount;
pub mod open_files;
mod overflow;
mod process;
mod sync_listener;
pub mod table;
mod writers;
