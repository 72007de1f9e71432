//! Holding the tables of the history against the history itself, and making them anew.

use super::sweep::{start_of, sweep_file};
use crate::base::{Result, wire};
use crate::fs::inode::Ino;
use crate::fs::retained;
use crate::index::history::tally::Tally;
use crate::index::history::{keys, undo};
use crate::index::{Key, Mending, Store};

/// Calls `visit` with what each record adds to the tables, and the bytes that it retains.
fn each_record(
    store: &Store,
    mut visit: impl FnMut(&dyn Fn() -> Result<Tally>, u64) -> Result<()>,
) -> Result<()> {
    store.scan_known(&keys::history_from(Ino::ROOT.0), |key, value| match retained::owner_of(key) {
        Some(ino) => {
            let mapped = retained::decode(key.position, value)?;
            visit(&|| Ok(retained::tally_of(ino, &mapped)), mapped.len())
        }
        None => visit(&|| undo::tally_of(key), 0),
    })
}

/// Whether the tables and the total of retained bytes are right. Nothing may change the store meanwhile.
pub fn are_right(store: &Store) -> Result<bool> {
    // Sums a hash of each key times its amount, which compares them all in constant memory.
    let weigh = |key: &Key, amount: u64| wire::checksum(0, &wire::encode(key)).wrapping_mul(amount);
    let (mut balance, mut retained) = (0_u64, 0_u64);
    each_record(store, |tally, bytes| {
        for (key, amount) in tally()?.entries() {
            balance = balance.wrapping_add(weigh(key, *amount));
        }
        retained += bytes;
        Ok(())
    })?;
    store.scan_known(&keys::tables(), |key, amount| {
        balance = balance.wrapping_sub(weigh(key, wire::decode(amount, "a count of the history")?));
        Ok(())
    })?;
    Ok(balance == 0 && store.view(|txn| Ok(txn.counters.history.retained))? == retained)
}

/// After pages were lost or have come back.
pub fn mend(mending: &Mending) -> Result<()> {
    let store = mending.store();
    // A lost count may have hidden a file from its sweep.
    let mut from = Ino::ROOT;
    while let Some((first, ())) = store.view(|txn| txn.list_known(&keys::history_from(from.0), 1))?.pop()
        && let Some(ino) = keys::file_of(first.object).map(Ino).filter(|ino| *ino < Ino::MARKER)
    {
        let mut rest = Some(start_of(ino));
        while let Some(key) = rest {
            rest = mending.change(|txn| sweep_file(txn, ino, &key))?;
        }
        from = Ino(ino.0 + 1);
    }

    if are_right(store)? { Ok(()) } else { count_anew(mending) }
}

fn count_anew(mending: &Mending) -> Result<()> {
    mending.store().scan_known(&keys::tables(), |key, _| {
        mending.change(|txn| {
            txn.delete(key.clone());
            Ok(())
        })
    })?;
    let mut retained = 0;
    each_record(mending.store(), |tally, bytes| {
        retained += bytes;
        mending.change(|txn| tally()?.add(txn))
    })?;
    mending.change(|txn| {
        txn.counters.history.retained = retained;
        Ok(())
    })
}
