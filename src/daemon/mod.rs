//! Ties a mount together: start, background threads, signals, the control socket, alerts and metrics.

mod closing;
pub mod control;
pub mod extract;
mod hook;
pub mod inspect;
mod logging;
mod metrics;
pub mod options;
mod serve;
pub mod status;
mod volume;
pub mod workers;

pub use serve::serve;
pub use volume::{Volume, open_nodes};
