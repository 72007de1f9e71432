//! What the layers above the codes share: errors, byte encoding, buffers, time and threads.

pub mod adaptive;
pub mod buffer;
pub mod error;
pub mod last_time;
pub mod limits;
pub mod notice;
pub mod pool;
pub mod runtime;
pub mod sync;
pub mod wire;

pub use buffer::Buffer;
pub use error::{Error, Result};
pub use runtime::{Event, Runtime};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// A size for people to read, such as `1.5 GiB`.
pub fn human(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A time like `2026-12-21T11:40:15Z`, from seconds since 1970.
pub fn utc(seconds: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.min(END_OF_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}
