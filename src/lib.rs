//! A filesystem that spreads files over several disks with regenerating codes, and rebuilds a lost
//! one by itself.
//!
//! The codes are those of "Quasi-cyclic Flexible Regenerating Codes" by Bernat Gastón, Jaume Pujol
//! and Mercè Villanueva. They can be used on their own, through [`code`]. The rest of the crate is
//! the `regenfs` program.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("regenfs needs 64-bit Linux");

// From the top layer down. Each uses only those below it.
#[cfg(test)]
mod sim;

mod cli;

mod daemon;

mod fuse;

mod fs;

mod index;

mod repair;

mod log;

mod crypto;

mod array;

mod node;

mod base;

pub mod code;

mod gf;

pub use cli::main;
pub use gf::Tier;
