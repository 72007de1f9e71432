//! The one error type. Each message gives the cause and, where there is one, the next step.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary answer of a filesystem, such as `ENOENT`.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Errno(i32),
    /// The command line makes no sense.
    #[error("{0}")]
    Usage(String),
    /// Going on would be unsafe or impossible. Nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// Another process has this node open.
    #[error(
        "cannot use {0}: it is in use by another regenfs process, on this machine or one that shares the directory; name its mountpoint instead, or unmount it first. `regenfs list` shows the daemons"
    )]
    InUse(String),
    /// Too few nodes can be written.
    #[error("{0}")]
    Unavailable(String),
    /// Stored bytes cannot be had for now. Nodes that may hold them do not answer.
    #[error("{0}")]
    Away(String),
    /// Stored bytes are damaged beyond what the code can make up for.
    #[error("{0}")]
    Lost(String),
    /// Bytes that passed their checksum, or have none, and still make no sense.
    #[error("{0}")]
    Malformed(String),
    #[error("{what}: {cause}")]
    Io { what: String, cause: io::Error },
    /// A transaction needs an index page from the nodes. The store loads it and runs it again.
    #[error("an index page is not in memory")]
    PageWanted,
}

impl Error {
    pub const NO_SPACE: Self = Self::Errno(libc::ENOSPC);

    pub fn errno(&self) -> i32 {
        match self {
            Self::Errno(errno) => *errno,
            _ => libc::EIO,
        }
    }

    /// Whether stored bytes could not be read, for whichever reason.
    pub fn is_unreadable(&self) -> bool {
        matches!(self, Self::Away(_) | Self::Lost(_) | Self::Malformed(_))
    }

    pub fn is_no_space(&self) -> bool {
        matches!(self, Self::Errno(libc::ENOSPC))
    }

    pub fn malformed(what: &str) -> Self {
        Self::Malformed(format!(
            "{what} is malformed; `regenfs extract` copies out all that can still be read"
        ))
    }
}

impl From<crate::code::CodeError> for Error {
    fn from(error: crate::code::CodeError) -> Self {
        Self::Usage(error.to_string())
    }
}

/// Says what was being done when a system call failed.
pub trait Context<T> {
    fn context(self, what: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, what: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::Io { what: what.to_string(), cause: cause.into() })
    }
}
