//! The control socket: one request and one reply, each a line of JSON. Only the owner and root get in.

use super::socket::{self, AbstractName};
use super::status::Status;
use crate::base::error::Context;
use crate::base::{Error, Result};
use crate::crypto::SlotChange;
use crate::fuse::table::Mounted;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

const REQUEST_BYTES_MAX: u64 = 1 << 20;
const REPLY_BYTES_MAX: u64 = 256 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    /// The running tasks, without a look at the nodes.
    Progress,
    Sync,
    /// Answered when the daemon has made all data durable and let go of the nodes. A first reply
    /// says that it has begun to wait.
    AwaitExit,
    Repair,
    Scrub,
    Replace {
        old: String,
        new: String,
    },
    Reshape {
        code: String,
        nodes: Vec<String>,
    },
    Add {
        nodes: Vec<String>,
    },
    Remove {
        node: String,
    },
    Rebalance,
    SnapshotCreate {
        name: Option<String>,
    },
    SnapshotList,
    KeySlots,
    ChangeKeySlots {
        change: Box<SlotChange>,
    },
    /// Answered with a [`Rewrite`].
    Rewrite {
        inode: u64,
    },
    SnapshotDelete {
        names: Vec<String>,
    },
    SnapshotRestore {
        name: String,
    },
    Set {
        option: String,
    },
    /// Applies these options, or refuses them all.
    Remount {
        options: Vec<String>,
    },
    /// Answered with a [`Description`], without a look at the nodes.
    Describe,
    /// Ends the daemon as a signal does.
    Stop,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Rewrite {
    pub files: u64,
    pub bytes: u64,
    pub unreadable_count: u64,
    /// The first of them, from the path that was named.
    pub unreadable: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    /// As it was mounted, which other namespaces may not see.
    mountpoint: OsString,
    device: String,
    owner: u32,
    /// Whether the kernel has ended the mount.
    pub is_ending: bool,
    pub status: Status,
}

impl Description {
    pub fn new(mounted: &Mounted, is_ending: bool, status: Status) -> Self {
        Self {
            mountpoint: mounted.path.clone().into(),
            device: mounted.device.clone(),
            owner: mounted.owner,
            is_ending,
            status,
        }
    }

    pub fn mounted(&self) -> Mounted {
        Mounted { path: self.mountpoint.clone().into(), device: self.device.clone(), owner: self.owner }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Done(T),
    Usage(String),
    Unreadable(String),
    Failed(String),
}

pub fn is_allowed(stream: &UnixStream) -> bool {
    socket::peer(stream).is_some_and(|peer| may_control(peer.uid, rustix::process::geteuid().as_raw()))
}

fn may_control(user: u32, owner: u32) -> bool {
    user == 0 || user == owner
}

fn read_line<T: DeserializeOwned>(input: impl BufRead, bytes_max: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if input.take(bytes_max).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}

fn write_line(mut stream: &UnixStream, value: &impl Serialize) -> io::Result<()> {
    stream.write_all(&[serde_json::to_vec(value)?, vec![b'\n']].concat())
}

pub fn read_request(input: impl Read) -> Result<Request> {
    read_line(BufReader::new(input), REQUEST_BYTES_MAX).map_err(|error| {
        Error::Usage(format!(
            "the daemon does not understand the request ({error}); remount with this version"
        ))
    })
}

pub fn reply(stream: &UnixStream, result: Result<impl Serialize, &Error>) {
    let reply = match result {
        Ok(value) => Reply::Done(value),
        Err(Error::Usage(why)) => Reply::Usage(why.clone()),
        Err(error) if error.is_unreadable() => Reply::Unreadable(error.to_string()),
        Err(error) => Reply::Failed(error.to_string()),
    };
    // The client may have left.
    let _ = write_line(stream, &reply);
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn send(mounted: &Mounted, request: &Request) -> Result<Self> {
        let (path, me) = (mounted.path.display(), rustix::process::geteuid());
        if !may_control(me.as_raw(), mounted.owner) {
            return Err(Error::Refused(format!(
                "permission denied: only root and the user who mounted {path} may control it"
            )));
        }
        let stream = socket::connect(mounted).ok_or_else(|| {
            Error::Refused(format!(
                "the daemon of {path} is not running; `regenfs mount` or `regenfs unmount` clears that up"
            ))
        })?;
        Self::over(stream, request)
    }

    fn over(stream: UnixStream, request: &Request) -> Result<Self> {
        write_line(&stream, request).context("cannot talk to the daemon")?;
        Ok(Self(BufReader::new(stream)))
    }

    /// The daemon's process, if it is in this namespace.
    pub fn daemon_pid(&self) -> Option<u32> {
        u32::try_from(socket::peer(self.0.get_ref())?.pid).ok().filter(|&pid| pid > 0)
    }

    /// Whether `receive` would return without waiting, or will within `time`.
    pub fn answers_within(&mut self, time: Duration) -> bool {
        let _ = self.0.get_ref().set_read_timeout(Some(time));
        let is_silent = self.0.fill_buf().is_err_and(|error| {
            matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
        });
        let _ = self.0.get_ref().set_read_timeout(None);
        !is_silent
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        match read_line(&mut self.0, REPLY_BYTES_MAX)
            .context("the daemon ended without an answer; see its log")?
        {
            Reply::Done(value) => Ok(value),
            Reply::Usage(why) => Err(Error::Usage(why)),
            // The reply does not say which kind it was. A command treats them all alike.
            Reply::Unreadable(why) => Err(Error::Lost(why)),
            Reply::Failed(why) => Err(Error::Refused(why)),
        }
    }
}

pub fn ask<T: DeserializeOwned>(mounted: &Mounted, request: &Request) -> Result<T> {
    Client::send(mounted, request)?.receive()
}

/// How long a daemon is given to describe itself.
pub const DESCRIBE_WITHIN: Duration = Duration::from_secs(2);

/// The daemons that this user may control, whether or not their mounts are in this namespace.
pub fn daemons() -> Vec<Description> {
    let me = rustix::process::geteuid().as_raw();
    let describe = |name: AbstractName| {
        let mut client = Client::over(name.connect()?, &Request::Describe).ok()?;
        let description: Description =
            client.answers_within(DESCRIBE_WITHIN).then(|| client.receive().ok())??;
        (description.owner == name.owner).then_some(description)
    };
    AbstractName::all().into_iter().filter(|name| may_control(me, name.owner)).filter_map(describe).collect()
}
