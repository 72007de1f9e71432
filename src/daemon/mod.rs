//! Ties a mount together: start, background threads, signals, the control socket, alerts and metrics.

mod advice;
mod closing;
pub mod control;
pub mod extract;
mod hook;
pub mod inherited;
pub mod inspect;
pub mod keep;
mod logging;
mod metrics;
pub mod opening;
pub mod options;
mod serve;
mod socket;
pub mod status;
mod volume;
pub mod workers;

pub use serve::serve;
pub use volume::{Genesis, Volume, open_nodes};
