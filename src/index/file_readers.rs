//! Following those who read a file in order, wherever in the log it lies.

use crate::base::MIB;
use crate::log::Sequential;
use std::ops::Range;

const READERS_MAX: usize = 16;
/// A reader counts as gone after so many reads by others.
const ACTIVE_FOR_READS: u64 = 64;
/// A reader is sequential after so many bytes, and its way is looked up again after each step.
const SEQUENTIAL_BYTES: u64 = 2 * MIB;
const STEP: u64 = MIB;

#[derive(Default)]
struct FileReader {
    file: u64,
    end: u64,
    bytes: u64,
    longest_read: u64,
    /// Its `bytes` when its way was last looked up, and whether that is what is read ahead.
    looked_up_at: u64,
    is_led: bool,
    /// The count of all reads at its last.
    last_read: u64,
}

impl FileReader {
    fn is_continued_by(&self, file: u64, range: &Range<u64>) -> bool {
        // The kernel's large requests arrive somewhat out of order.
        self.file == file && range.start.abs_diff(self.end) <= 4 * self.longest_read
    }
}

/// What to read ahead of a read.
pub enum Guide {
    /// Whatever follows in the log, if anything.
    Log,
    /// The file's next bytes, which are on their way.
    File,
    /// They are to be looked up now. [`FileReaders::set_led`] takes the outcome.
    LookUp(Sequential),
}

#[derive(Default)]
pub struct FileReaders {
    /// Most recent last.
    recent: Vec<FileReader>,
    reads: u64,
}

impl FileReaders {
    pub fn note_read(&mut self, file: u64, range: &Range<u64>) -> Guide {
        let continued = self.recent.extract_if(.., |reader| reader.is_continued_by(file, range));
        let mut reader = continued.max_by_key(|reader| reader.bytes).unwrap_or_default();
        let len = range.end - range.start;
        self.reads += 1;
        (reader.file, reader.end, reader.last_read) = (file, range.end, self.reads);
        reader.bytes = reader.bytes.saturating_add(len);
        reader.longest_read = reader.longest_read.max(len.min(STEP));

        let is_sequential = |reader: &FileReader| reader.bytes > SEQUENTIAL_BYTES.max(len);
        let guide = if is_sequential(&reader) && reader.bytes - reader.looked_up_at >= STEP {
            reader.looked_up_at = reader.bytes;
            let is_active =
                |other: &&FileReader| is_sequential(other) && self.reads - other.last_read < ACTIVE_FOR_READS;
            let readers = 1 + self.recent.iter().filter(is_active).count();
            Guide::LookUp(Sequential {
                bytes: reader.bytes.min(1 << 40) as usize,
                has_moved_on: true,
                readers,
            })
        } else if reader.is_led {
            Guide::File
        } else {
            Guide::Log
        };

        if self.recent.len() == READERS_MAX {
            self.recent.remove(0);
        }
        self.recent.push(reader);
        guide
    }

    pub fn set_led(&mut self, file: u64, range: &Range<u64>, is_led: bool) {
        for reader in self.recent.iter_mut().filter(|reader| reader.is_continued_by(file, range)) {
            reader.is_led = is_led;
        }
    }
}
