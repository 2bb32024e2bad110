//! Get, else load through the library that `CALLBACK_NAME` names.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_long, c_ulong, c_void};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Release};

use cachecore::PutOptions;

use crate::boundary::{self, blocking, buffer_len, export};
use crate::caches::{Entry, cache_file};
use crate::codes::{ERR_SYS, ERR_WRONG_INPUT, Fault};
use crate::read;
use crate::tickets::Load;

/// pfmTCacheGet, but a miss runs the cache's loader and stores its record.
///
/// With CALLBACK_NAME=X the loader is `long X(void *key, void *record)` in
/// libX.so, which the usual library search finds. `record` has SIZE_REC bytes:
/// the key, then zeros. The loader fills it and returns 0; any other value goes
/// to the caller, and nothing is stored.
///
/// One caller on the node loads while the others wait, for at most 5 seconds. If
/// it dies, another takes over. The caller gets the record even if storing it is
/// refused.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheItem(
    cacheName: *const c_char,
    key: *const c_void,
    mem: *mut c_void,
    size: c_ulong,
    flags: c_long,
) -> c_long {
    let _ = flags;
    export(|| {
        let size = buffer_len(mem, size, "mem")?;
        // SAFETY: the caller passes a C string and a key.
        let (entry, opened) = unsafe { read::open(cacheName, key) }?;
        // SAFETY: the caller passes SIZE_KEY bytes. They are copied, since they may lie in `mem`.
        let key = unsafe { boundary::bytes(key, opened.key_len(), "key") }?.to_vec();
        let (ticket, record_len) = (opened.ticket(), opened.record_len());
        let value = blocking(|| {
            (entry.cache).get_or_load(&key, |options| load(entry, &key, record_len, options))
        })
        // The caller may now load and put for itself.
        .inspect_err(|_| Load::of(entry.name(), &key).begin(ticket))?;
        let head = key.len().min(size);
        let (mem, tail) = (mem.cast::<u8>(), value.len().min(size - head));
        // SAFETY: the caller passes `size` writable bytes, and both sources are our own.
        unsafe {
            ptr::copy_nonoverlapping(key.as_ptr(), mem, head);
            ptr::copy_nonoverlapping(value.as_ptr(), mem.add(head), tail);
        }
        Ok(())
    })
}

/// Gives a tag to the record that this thread's loader is filling. Not in TCache.
///
/// Outside a loader it is ERR_WRONG_INPUT. With more than 32 tags, pfmTCacheItem
/// fails with ERR_ARG.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheItemTag(tag: *const c_char) -> c_long {
    export(|| {
        // SAFETY: the caller passes a C string.
        let tag = unsafe { boundary::text(tag, "tag") }?;
        // SAFETY: `load` sets the pointer only while it waits for the loader, on this same thread.
        let options = unsafe { LOADING.get().as_mut() }.ok_or(Fault::fixed(
            ERR_WRONG_INPUT,
            "no loader is running in this thread\n  help: outside a loader, use pfmTCachePutWith",
        ))?;
        options.tag(tag);
        Ok(())
    })
}

/// Runs the loader, and gives what follows the key.
fn load(
    entry: &Entry,
    key: &[u8],
    record_len: usize,
    options: &mut PutOptions,
) -> Result<Vec<u8>, Fault> {
    let loader = loader(entry)?;
    // The loader takes both for structs, so they are aligned as `malloc` would align them.
    let aligned = |len: usize| {
        let mut words = vec![0u128; len.div_ceil(16)];
        for (word, bytes) in words.iter_mut().zip(key.chunks(16)) {
            let mut padded = [0; 16];
            padded[..bytes.len()].copy_from_slice(bytes);
            *word = u128::from_ne_bytes(padded);
        }
        words
    };
    // A NUL follows the key, for loaders that take a full-length key for a string.
    let (mut lent_key, mut record) = (aligned(key.len() + 1), aligned(record_len));
    // A loader may itself ask for another item.
    let outer = LOADING.replace(options);
    // SAFETY: the cache file names it as such a function, and it gets SIZE_KEY and SIZE_REC bytes.
    let code = unsafe { loader(lent_key.as_mut_ptr().cast(), record.as_mut_ptr().cast()) };
    LOADING.set(outer);
    if code != 0 {
        let cache = entry.cache.name();
        return Err(Fault::new(
            code,
            format_args!("the loader of {cache} returned {code}"),
        ));
    }
    // SAFETY: `record` has at least that many initialised bytes.
    let record = unsafe { boundary::bytes(record.as_ptr().cast(), record_len, "record") }?;
    Ok(record[key.len()..].to_vec())
}

fn loader(entry: &Entry) -> Result<Loader, Fault> {
    let mut address = entry.loader.load(Acquire);
    if address.is_null() {
        address = find(entry.cache.name())?;
        entry.loader.store(address, Release);
    }
    // SAFETY: it is a symbol's address, not null, in a library that is never closed.
    Ok(unsafe { std::mem::transmute::<*mut c_void, Loader>(address) })
}

fn find(cache: &str) -> Result<*mut c_void, Fault> {
    let file = cache_file()?;
    let spec = file.caches.iter().find(|spec| spec.name == cache);
    let name = spec
        .and_then(|spec| spec.callback_name.as_deref())
        .ok_or_else(|| {
            Fault::new(
                ERR_WRONG_INPUT,
                format_args!(
                    "cache {cache} has no loader\n  help: add CALLBACK_NAME to it in the cache file"
                ),
            )
        })?;
    let c_string = |text: String| CString::new(text).map_err(|error| Fault::new(ERR_SYS, error));
    let (library, symbol) = (
        c_string(format!("lib{name}.so"))?,
        c_string(name.to_owned())?,
    );
    // SAFETY: both are C strings. Running the library's initialisers is what CALLBACK_NAME asks for.
    let address = unsafe {
        match libc::dlopen(library.as_ptr(), libc::RTLD_NOW) {
            handle if handle.is_null() => handle,
            handle => libc::dlsym(handle, symbol.as_ptr()),
        }
    };
    if !address.is_null() {
        return Ok(address);
    }
    // SAFETY: it gives null or a C string, which lasts until this thread's next `dl` call.
    let cause = unsafe { NonNull::new(libc::dlerror()).map(|text| CStr::from_ptr(text.as_ptr())) };
    Err(Fault::new(
        ERR_SYS,
        format_args!(
            "cannot find the loader of {cache}: {}\n  help: lib{name}.so must export {name}, and be in LD_LIBRARY_PATH or a system folder",
            cause.unwrap_or(c"it is NULL").to_string_lossy()
        ),
    ))
}

type Loader = unsafe extern "C" fn(key: *mut c_void, record: *mut c_void) -> c_long;

thread_local! {
    /// How the record that this thread is loading will be stored.
    static LOADING: Cell<*mut PutOptions> = const { Cell::new(ptr::null_mut()) };
}
