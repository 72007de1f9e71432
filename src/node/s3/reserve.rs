//! Room that a store sets aside, so that what was accepted can be written, and files deleted, when its
//! quota is reached.
//!
//! A store does not tell its free space, so the reserve must hold all that can be on its way at the first
//! refusal. It consists of copies of one object, which the store makes without using the link.

use super::client::Client;
use crate::node::is_full;
use parking_lot::{Mutex, RwLock};
use std::io;
use std::time::{Duration, Instant};

const PIECE_BYTES: usize = 256 << 10;
/// As many as a commit may have to create.
const PIECES_FOR_COMMIT: usize = 8;
/// The segments that can have been accepted and not yet written.
const SHARDS_ON_THEIR_WAY: usize = 4;
const PREFIX: &str = "reserve-";
/// Between two tries to make it, with no sign of room.
const PAUSE: Duration = Duration::from_secs(120);
const PAUSE_MIN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Reserve {
    state: Mutex<State>,
    /// Shared by the writes that use what was released, and held alone to take it again.
    spending: RwLock<()>,
}

#[derive(Clone, Default)]
struct State {
    /// Where the pieces lie. `None` until the node is known to be the volume's.
    folder: Option<String>,
    /// The pieces that are known to be there.
    held: usize,
    largest_write: usize,
    is_refused: bool,
    /// When it was spent or could not be made, unless room has been made since.
    failed_at: Option<Instant>,
}

impl State {
    fn wanted(&self) -> usize {
        PIECES_FOR_COMMIT + SHARDS_ON_THEIR_WAY * (self.largest_write / PIECE_BYTES)
    }
}

impl Reserve {
    pub fn set_folder(&self, folder: Option<&str>) {
        *self.state.lock() = State { folder: folder.map(str::to_owned), ..State::default() };
    }

    /// Whether the store has refused a write for want of room, and the reserve is not back.
    pub fn is_refused(&self) -> bool {
        self.state.lock().is_refused
    }

    pub fn note_room_was_made(&self) {
        self.state.lock().failed_at = None;
    }

    /// Grows it, if need be, to hold writes like one of `bytes` that has just succeeded.
    pub fn cover(&self, client: &Client, bytes: usize) {
        let mut state = self.state.lock();
        let before = state.wanted();
        state.largest_write = state.largest_write.max(bytes);
        let is_due = state.wanted() > before && !state.is_refused;
        drop(state);
        if is_due {
            self.keep(client, false);
        }
    }

    /// Makes what it lacks. After a failure it waits for a sign of room, unless told to `insist`.
    pub fn keep(&self, client: &Client, insist: bool) {
        let Some(_alone) = self.spending.try_write() else { return };
        let state = self.state.lock().clone();
        let pause = if insist { PAUSE_MIN } else { PAUSE };
        let is_due = state.held < state.wanted() && state.failed_at.is_none_or(|at| at.elapsed() >= pause);
        let Some(folder) = state.folder.as_ref().filter(|_| is_due) else { return };

        let outcome = make(client, folder, state.wanted());
        let mut now = self.state.lock();
        now.failed_at = outcome.is_err().then(Instant::now);
        match outcome {
            Ok(()) => (now.held, now.is_refused) = (state.wanted(), false),
            Err(error) => now.is_refused |= is_full(&error),
        }
    }

    /// Runs `write`. If it finds no room, it is run again with the reserve released.
    pub fn spend_on(&self, client: &Client, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        let result = write();
        if !result.as_ref().is_err_and(is_full) {
            return result;
        }
        let _spending = self.spending.read();
        let mut state = self.state.lock();
        let Some(folder) = state.folder.clone() else { return result };
        (state.held, state.is_refused, state.failed_at) = (0, true, Some(Instant::now()));
        drop(state);

        client.delete(list_pieces(client, &folder)?)?;
        write()
    }
}

fn list_pieces(client: &Client, folder: &str) -> io::Result<Vec<String>> {
    let pieces = client.list(folder)?.into_iter().filter(|entry| entry.name.starts_with(PREFIX));
    Ok(pieces.map(|entry| format!("{folder}/{}", entry.name)).collect())
}

/// Adds all of the pieces that are missing, or none.
fn make(client: &Client, folder: &str, count: usize) -> io::Result<()> {
    let (name, present) = (|end: &str| format!("{folder}/{PREFIX}{end}"), list_pieces(client, folder)?);
    let wanted = (0..count).map(|index| name(&index.to_string()));
    let missing: Vec<_> = wanted.filter(|piece| !present.contains(piece)).collect();
    if missing.is_empty() {
        return Ok(());
    }

    // Garage lets a copy exceed the quota, so only a write after the copies shows that they fit.
    let (original, trial) = (name("0"), name("trial"));
    let outcome = add_pieces(client, &original, &missing).and_then(|()| client.put(&trial, &[&[0]]));
    let useless = if outcome.is_ok() { Vec::new() } else { missing };
    client.delete(useless.into_iter().chain([trial]))?;
    outcome
}

fn add_pieces(client: &Client, original: &str, names: &[String]) -> io::Result<()> {
    let upload = |name: &str| client.put(name, &[&vec![0; PIECE_BYTES]]);
    let copies = match names {
        [first, rest @ ..] if first == original => upload(first).map(|()| rest)?,
        _ => names,
    };
    match client.copy(original, copies) {
        // Not every store can copy.
        Err(error) if !is_full(&error) => copies.iter().try_for_each(|name| upload(name)),
        result => result,
    }
}
