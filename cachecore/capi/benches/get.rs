//! What the C interface adds to a read: `pfmTCacheGet` in the shared library, beside `Cache::get_into`.

#![allow(unsafe_code)]

#[path = "../tests/library/compile.rs"]
mod compile;
#[path = "../tests/library/site.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod site;

use std::ffi::{CString, c_char, c_long, c_ulong, c_void};
use std::hint::black_box;
use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use cachecore::Lookup;

fn main() {
    let site = site::Site::new("CACHE_NAME=PFM_SVC SIZE_MEM=4096 SIZE_KEY=16 SIZE_REC=128");
    // SAFETY: there is no other thread.
    unsafe { std::env::set_var("TCACHECONF", site.path("pfmtcache.cfg")) };
    let (cache, get) = (site.cache("PFM_SVC"), load());
    let keys: Vec<_> = (0..KEYS)
        .map(|number| (number as u128).to_le_bytes())
        .collect();
    for key in &keys {
        cache.put(key, [7; 112]).unwrap();
    }
    let mut record = [0u8; 128];
    let mut best = [f64::MAX; 2];
    for _ in 0..ROUNDS {
        best[0] = best[0].min(time(&keys, |key| {
            matches!(cache.get_into(key, &mut record[16..]), Ok(Lookup::Hit(_)))
        }));
        best[1] = best[1].min(time(&keys, |key| {
            // SAFETY: a C string, a key of SIZE_KEY bytes, and a buffer of that size.
            unsafe {
                get(
                    c"PFM_SVC".as_ptr(),
                    key.as_ptr().cast(),
                    record.as_mut_ptr().cast(),
                    128,
                    0,
                ) == 0
            }
        }));
    }
    println!("{KEYS} records of 128 bytes, the best of {ROUNDS} rounds");
    println!(
        "Cache::get_into  {:5.1} ns\npfmTCacheGet     {:5.1} ns",
        best[0], best[1]
    );
}

/// Nanoseconds per hit.
fn time(keys: &[[u8; 16]], mut hits: impl FnMut(&[u8; 16]) -> bool) -> f64 {
    let start = Instant::now();
    for key in keys.iter().cycle().take(READS) {
        assert!(hits(black_box(key)));
    }
    start.elapsed().as_nanos() as f64 / READS as f64
}

fn load() -> Get {
    let path = compile::libraries().join("libpfmTCache.so");
    let path = CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: both are C strings, and the header gives the function this type.
    unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "cannot load {path:?}");
        let address = libc::dlsym(library, c"pfmTCacheGet".as_ptr());
        std::mem::transmute::<*mut c_void, Option<Get>>(address).unwrap()
    }
}

type Get =
    unsafe extern "C" fn(*const c_char, *const c_void, *mut c_void, c_ulong, c_long) -> c_long;

const KEYS: usize = 1000;
const READS: usize = 20_000;
const ROUNDS: usize = 500;
