//! Blocking requests under one prefix, with errors that tell an unreachable store from an empty one.

use super::errors::{describe, describe_write};
use crate::base::Buffer;
use crate::node::Entry;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use std::io::{self, ErrorKind};
use std::sync::LazyLock;

/// Requests of one call that are in flight at once.
const PARALLEL: usize = 16;
/// Far more than a folder of shards holds.
const PAGES_MAX: usize = 200;

pub struct Client {
    pub store: AmazonS3,
    /// Empty, or ending in a slash.
    pub prefix: String,
}

/// A recycled buffer, since fresh memory costs more than the copy into it.
struct Body(Buffer);

impl Body {
    fn of(parts: &[&[u8]]) -> Self {
        let (mut buffer, mut filled) = (Buffer::new(parts.iter().map(|part| part.len()).sum()), 0);
        for part in parts {
            buffer[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        }
        Self(buffer)
    }
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The runtime starts with the first request, so a volume of directories has none.
fn run<T>(request: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    static RUNTIME: LazyLock<io::Result<tokio::runtime::Runtime>> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        tokio::runtime::Builder::new_multi_thread()
            .worker_threads(cores.min(4))
            .thread_name("s3")
            .enable_all()
            .build()
    });
    RUNTIME.as_ref().map_err(|error| io::Error::other(error.to_string()))?.block_on(request)
}

impl Client {
    fn path(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{name}", self.prefix)).map_err(io::Error::other)
    }

    /// A name is only ever given the same bytes, so a request that lands late does no harm.
    pub fn put(&self, name: &str, parts: &[&[u8]]) -> io::Result<()> {
        let (path, body) = (self.path(name)?, Bytes::from_owner(Body::of(parts)));
        run(async {
            self.store.put(&path, body.into()).await.map(drop).map_err(|error| describe_write(&error))
        })
    }

    /// Fills each buffer from its object and offset, unless the object ends first. Returns the bytes filled.
    pub fn read(&self, reads: Vec<(&str, u64, &mut [u8])>) -> io::Result<usize> {
        let read = async |(name, offset, into): (&str, u64, &mut [u8])| {
            let options = GetOptions::new().with_range(Some(offset..offset + into.len() as u64));
            let mut body =
                match self.store.get_opts(&self.path(name)?, options).await.map_err(|error| describe(&error))
                {
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                    result => result?.into_stream(),
                };
            // The crate checks the range of the answer.
            let mut filled = 0;
            while filled < into.len()
                && let Some(chunk) = body.try_next().await.map_err(|error| describe(&error))?
            {
                let len = chunk.len().min(into.len() - filled);
                into[filled..filled + len].copy_from_slice(&chunk[..len]);
                filled += len;
            }

            Ok::<_, io::Error>(filled)
        };
        run(stream::iter(reads)
            .map(read)
            .buffer_unordered(PARALLEL)
            .try_fold(0, async |sum, len| Ok(sum + len)))
    }

    /// All pages, or an error. It is never "not found", which would pass for empty.
    pub fn list(&self, folder: &str) -> io::Result<Vec<Entry>> {
        let prefix = format!("{}{folder}{}", self.prefix, if folder.is_empty() { "" } else { "/" });
        let (mut entries, mut page_token) = (Vec::new(), None);
        for _ in 0..PAGES_MAX {
            let options = PaginatedListOptions {
                delimiter: Some("/".into()),
                page_token,
                ..PaginatedListOptions::default()
            };
            let page = run(async {
                let page = self
                    .store
                    .list_paginated(Some(&*prefix).filter(|prefix| !prefix.is_empty()), options)
                    .await;
                page.map_err(|error| io::Error::new(ErrorKind::NotConnected, describe(&error)))
            })?;
            let folders = page.result.common_prefixes.into_iter().map(|path| (path, None));
            for (path, size) in
                folders.chain(page.result.objects.into_iter().map(|meta| (meta.location, Some(meta.size))))
            {
                // A marker for the folder itself has no name below it.
                entries.extend(path.as_ref().strip_prefix(&prefix).map(|name| Entry {
                    modified: None,
                    name: name.to_owned(),
                    size,
                }));
            }
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() {
                return Ok(entries);
            }
        }
        Err(io::Error::other("its listing does not end; give the node a prefix of its own"))
    }

    /// The store makes the copies, so their bytes do not cross the link.
    pub fn copy(&self, original: &str, names: &[String]) -> io::Result<()> {
        let original = self.path(original)?;
        let copy = async |name: &String| {
            self.store.copy(&original, &self.path(name)?).await.map_err(|error| describe_write(&error))
        };
        // All are waited for, so that none lands after the caller has cleared up.
        let results: Vec<_> =
            run(async { Ok(stream::iter(names).map(copy).buffer_unordered(PARALLEL).collect().await) })?;
        results.into_iter().collect()
    }

    pub fn delete(&self, names: impl IntoIterator<Item = String>) -> io::Result<()> {
        let delete = async |name: String| {
            crate::node::found(
                self.store.delete(&self.path(&name)?).await.map_err(|error| describe_write(&error)),
            )
            .map(drop)
        };
        run(stream::iter(names).map(delete).buffer_unordered(PARALLEL).try_collect())
    }
}
