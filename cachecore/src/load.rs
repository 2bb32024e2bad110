//! Get, else load and store, with one loader per key on the node.

use std::time::Duration;

use crate::cache::padded;
use crate::sys::clock;
use crate::{Cache, Error, Lookup, PutOptions};

impl Cache {
    /// The key's value from the cache, or else from `load`, whose answer is then stored.
    ///
    /// One caller on the node loads while the others wait, for at most five seconds; if it dies,
    /// another takes over. `load` may give the record tags or a time to live. The caller gets the
    /// loaded value even if storing it is refused, or the cache is out of service.
    ///
    /// This blocks. Async programs use [`Cache::get`] and [`Cache::put_with`], which never do.
    pub fn get_or_load<E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl FnOnce(&mut PutOptions) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let key = key.as_ref();
        let mut options = PutOptions::new();
        let bound = match self.get(key) {
            Ok(Lookup::Hit(value)) => return Ok(value),
            Ok(Lookup::Miss(_)) => self.open(clock::tick()),
            Err(error) => Err(error),
        };
        let bound = match bound {
            Ok(bound) => bound,
            Err(error) if error.is_outage() => return load(&mut options),
            Err(error) => return Err(error.into()),
        };
        let (attachment, table) = (&bound.attachment, &bound.area.table);
        let mut padding = None;
        let full_key = padded(table, key, &mut padding)?;
        // Inside INV_TIMEOUT nobody can store the record, so nobody is worth waiting for.
        let _lease = match table.clears_tombstone(full_key, table.moment(clock::tick().ms)) {
            true => attachment
                .leases
                .take_or_wait(full_key.hash, &attachment.owners, LOADER_WAIT),
            false => None,
        };
        // Another's result is taken only from the segment, where invalidations reach it.
        let tick = clock::tick();
        if attachment.is_open(tick.ms)
            && let Ok(value) = table.read(full_key, tick.ms, |found| found.to_vec(table.key_len))
        {
            return Ok(value);
        }
        let ticket = bound.ticket(tick);
        let value = load(&mut options)?;
        match self.write(key, &value, options.ticket(ticket)) {
            Err(error) if !error.is_outage() => Err(error.into()),
            _ => Ok(value),
        }
    }
}

const LOADER_WAIT: Duration = Duration::from_secs(5);
