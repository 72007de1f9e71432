//! Regenerating codes.

pub mod code;
pub mod gf;
