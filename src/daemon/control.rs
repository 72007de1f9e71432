//! The control socket: one request and one reply, each a line of JSON. Only the owner and root get in.

use crate::base::error::Context;
use crate::base::{Error, Result};
use crate::fuse::table::Mounted;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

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
    Set {
        option: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Done(T),
    Usage(String),
    Unreadable(String),
    Failed(String),
}

/// Where the sockets of a user's mounts may be. Root can work these out too.
fn folders(uid: u32) -> [PathBuf; 2] {
    let first = if uid == 0 { "/run/regenfs".to_owned() } else { format!("/run/user/{uid}/regenfs") };
    [first.into(), format!("/tmp/regenfs-{uid}").into()]
}

fn is_private(folder: &std::path::Path, uid: u32) -> bool {
    folder
        .symlink_metadata()
        .is_ok_and(|meta| meta.is_dir() && meta.uid() == uid && meta.mode().trailing_zeros() >= 6)
}

/// A folder that only this user can enter.
pub fn private_folder() -> Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let usable = |folder: &PathBuf| {
        let _ = std::fs::DirBuilder::new().mode(0o700).create(folder);
        is_private(folder, uid)
    };
    folders(uid).into_iter().find(usable).ok_or_else(|| {
        Error::Refused(format!(
            "{} cannot be made, or is not private to you; remove it",
            folders(uid)[1].display()
        ))
    })
}

pub struct Server {
    pub listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Server {
    pub fn bind(mounted: &Mounted) -> Result<Self> {
        let path = private_folder()?.join(format!("{}.sock", mounted.device));
        let _ = std::fs::remove_file(&path);
        let what = format!("cannot listen on {}", path.display());
        Ok(Self {
            listener: UnixListener::bind(&path).context(&what)?,
            inode: path.metadata().context(&what)?.ino(),
            path,
        })
    }

    /// A later mount may have been given the same device number, and so the same path.
    pub fn remove(&self) {
        if self.path.metadata().is_ok_and(|meta| meta.ino() == self.inode) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

pub fn is_allowed(stream: &UnixStream) -> bool {
    let peer = rustix::net::sockopt::socket_peercred(stream);
    peer.is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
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
        if !me.is_root() && me.as_raw() != mounted.owner {
            return Err(Error::Refused(format!(
                "permission denied: only root and the user who mounted {path} may control it"
            )));
        }
        let private = folders(mounted.owner).into_iter().filter(|folder| is_private(folder, mounted.owner));
        let mut streams = private
            .filter_map(|folder| UnixStream::connect(folder.join(format!("{}.sock", mounted.device))).ok());
        let stream = streams.next().ok_or_else(|| {
            Error::Refused(format!(
                "the daemon of {path} is not running; `regenfs mount` or `regenfs unmount` clears that up"
            ))
        })?;
        write_line(&stream, request).context("cannot talk to the daemon")?;
        Ok(Self(BufReader::new(stream)))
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
