//! The files that a node keeps open for reading. Closing one can block, so it happens outside the lock.

use crate::base::sync::Mutex;
use lru::LruCache;
use std::num::NonZeroUsize;
use std::sync::Arc;

pub struct OpenFiles<F> {
    /// With a count of the calls to `close`.
    files: Mutex<(LruCache<String, Arc<F>>, u64)>,
}

impl<F> OpenFiles<F> {
    pub fn new(count_max: NonZeroUsize) -> Self {
        Self { files: Mutex::new((LruCache::new(count_max), 0)) }
    }

    /// Opens the file unless it is open. Only with `may_close` does another make room for it.
    pub fn get<E>(
        &self,
        name: &str,
        may_close: bool,
        open: impl FnOnce() -> Result<F, E>,
    ) -> Result<Arc<F>, E> {
        let mut guard = self.files.lock();
        if let Some(file) = guard.0.get(name) {
            return Ok(Arc::clone(file));
        }
        let closes_before = guard.1;
        drop(guard);
        let (file, mut guard) = (Arc::new(open()?), self.files.lock());
        let (files, closes) = &mut *guard;
        let has_room = files.len() < files.cap().get() && !files.contains(name);
        // After a `close`, the name may stand for another file than the one that was opened.
        let keep = *closes == closes_before && (may_close || has_room);
        let _evicted = keep.then(|| files.push(name.to_owned(), Arc::clone(&file)));
        drop(guard);
        Ok(file)
    }

    pub fn close(&self, chosen: impl Fn(&str) -> bool) {
        let mut guard = self.files.lock();
        let (files, closes) = &mut *guard;
        *closes += 1;
        let names: Vec<_> = files.iter().map(|(name, _)| name).filter(|name| chosen(name)).cloned().collect();
        let _closed: Vec<_> = names.iter().map(|name| files.pop(name)).collect();
        drop(guard);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_replaced_while_it_is_opened_is_not_kept() {
        let files = OpenFiles::new(NonZeroUsize::MIN);
        let get = |name, may_close, file| *files.get(name, may_close, || Ok::<_, ()>(file)).unwrap();
        let overtaken = || {
            files.close(|name| name == "a");
            Ok::<_, ()>("old")
        };
        assert_eq!(*files.get("a", true, overtaken).unwrap(), "old");
        assert_eq!(
            [get("a", false, "new"), get("b", false, "b"), get("a", true, "again")],
            ["new", "b", "new"]
        );
        assert_eq!([get("b", true, "b"), get("a", true, "again")], ["b", "again"]);
    }
}
