//! Segments that no root needs any more. Each is deleted once the readers that may know it are done.

use crate::array::MemberSet;
use crate::array::{Array, ShardName};
use crate::base::sync::{self, Mutex, Rank};
use crate::repair::Pin;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub struct Retired {
    current: Mutex<Pin>,
    /// Oldest first, each with the pin that readers held before it was retired.
    waiting: Mutex<VecDeque<(Pin, Vec<ShardName>)>>,
    deleting: Mutex<()>,
}

impl Retired {
    pub fn new() -> Self {
        Self {
            current: Mutex::default(),
            waiting: Mutex::default(),
            deleting: sync::mutex(Rank::Deletion, ()),
        }
    }

    /// Take it before looking a segment up, and hold it until the segment is read.
    pub fn pin(&self) -> Pin {
        Arc::clone(&self.current.lock())
    }

    /// Call after the segments have left the index, and a root without them is durable.
    pub fn add(&self, names: Vec<ShardName>) {
        if !names.is_empty() {
            let pin = std::mem::take(&mut *self.current.lock());
            self.waiting.lock().push_back((pin, names));
        }
    }

    pub fn contains(&self, name: ShardName) -> bool {
        self.waiting.lock().iter().any(|(_, names)| names.contains(&name))
    }

    /// Deletes what it can, waiting up to `patience` for readers. Returns whether anything was waiting.
    pub fn delete(&self, array: &Array, patience: Duration) -> bool {
        let any = !self.waiting.lock().is_empty();
        let _deleting = self.deleting.lock();
        let start = array.runtime.now();
        loop {
            let front =
                self.waiting.lock().front().map(|(pin, names)| (Arc::strong_count(pin), names.clone()));
            match front {
                Some((1, names)) => {
                    array.delete_shards(MemberSet::ALL, &names, false);
                    self.waiting.lock().pop_front();
                }
                Some(_) if array.runtime.since(start) < patience => {
                    array.runtime.sleep(Duration::from_millis(2));
                }
                _ => return any,
            }
        }
    }
}
