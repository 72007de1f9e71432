//! Field arithmetic, and the SIMD kernels that apply a matrix to whole buffers.

#[cfg(target_arch = "aarch64")]
mod arm;
mod bands;
mod field;
mod kernel;
mod matrix;
mod portable;
mod ring;
#[cfg(test)]
mod tests;
mod tier;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use field::{Field, Gf65536};
#[cfg(test)]
pub(crate) use matrix::APPLIED;
pub(crate) use matrix::Matrix;
pub use tier::Tier;
