//! The two C libraries that are measured: LMDB, and our own.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_long, c_ulong};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use lmdb_master_sys::*;

use crate::host::built;
use crate::work::Key;

/// Set up for speed: in memory, a writable map, no syncing, and one read transaction that is renewed.
pub struct Lmdb {
    env: *mut MDB_env,
    reader: *mut MDB_txn,
    table: MDB_dbi,
}

impl Lmdb {
    pub fn folder() -> tempfile::TempDir {
        tempfile::tempdir_in("/dev/shm").unwrap()
    }

    /// Once in each process.
    pub fn open(folder: &Path) -> Self {
        let path = CString::new(folder.as_os_str().as_bytes()).unwrap();
        let (mut env, mut reader, mut table) = (null_mut(), null_mut(), 0);
        // SAFETY: LMDB's calls in their documented order, each checked.
        unsafe {
            assert_eq!(mdb_env_create(&mut env), 0);
            assert_eq!(mdb_env_set_mapsize(env, 1 << 30), 0);
            assert_eq!(
                mdb_env_open(
                    env,
                    path.as_ptr(),
                    MDB_WRITEMAP | MDB_NOSYNC | MDB_NOMETASYNC | MDB_NOTLS,
                    0o600
                ),
                0
            );
            assert_eq!(mdb_txn_begin(env, null_mut(), MDB_RDONLY, &mut reader), 0);
            assert_eq!(mdb_dbi_open(reader, null_mut(), 0, &mut table), 0);
            mdb_txn_reset(reader);
        }
        Self { env, reader, table }
    }

    pub fn get(&mut self, key: &Key, out: &mut [u8]) {
        let mut found = value(&[]);
        // SAFETY: the value is copied before the transaction is reset.
        unsafe {
            assert_eq!(mdb_txn_renew(self.reader), 0);
            assert_eq!(
                mdb_get(self.reader, self.table, &mut value(key), &mut found),
                0
            );
            out.copy_from_slice(std::slice::from_raw_parts(
                found.mv_data.cast(),
                found.mv_size,
            ));
            mdb_txn_reset(self.reader);
        }
    }

    pub fn put(&mut self, key: &Key, bytes: &[u8]) {
        let mut writer = null_mut();
        // SAFETY: LMDB only reads the key and the value.
        unsafe {
            assert_eq!(mdb_txn_begin(self.env, null_mut(), 0, &mut writer), 0);
            assert_eq!(
                mdb_put(writer, self.table, &mut value(key), &mut value(bytes), 0),
                0
            );
            assert_eq!(mdb_txn_commit(writer), 0);
        }
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        // SAFETY: neither is used again.
        unsafe {
            mdb_txn_abort(self.reader);
            mdb_env_close(self.env);
        }
    }
}

fn value(bytes: &[u8]) -> MDB_val {
    MDB_val {
        mv_size: bytes.len(),
        mv_data: bytes.as_ptr().cast_mut().cast(),
    }
}

/// `libpfmTCache.so`, as a C program calls it.
pub struct CLibrary {
    get: Get,
    _library: libloading::Library,
}

type Get = unsafe extern "C" fn(*const c_char, *const u8, *mut u8, c_ulong, c_long) -> c_long;

impl CLibrary {
    /// A process keeps the first segment that it uses, so call this in one that was forked for it.
    pub fn load(config: &Path) -> Self {
        // SAFETY: the process has one thread, and `Get` is the prototype in the header.
        unsafe {
            std::env::set_var("TCACHECONF", config);
            let library = libloading::Library::new(built("libpfmTCache.so")).unwrap();
            Self {
                get: *library.get::<Get>(b"pfmTCacheGet").unwrap(),
                _library: library,
            }
        }
    }

    #[inline(always)]
    pub fn get(&self, cache: &CStr, key: &Key, record: &mut [u8]) {
        // SAFETY: the key has SIZE_KEY bytes, and the buffer's size is passed along.
        let code = unsafe {
            (self.get)(
                cache.as_ptr(),
                key.as_ptr(),
                record.as_mut_ptr(),
                record.len() as c_ulong,
                0,
            )
        };
        assert_eq!(code, 0);
    }
}
