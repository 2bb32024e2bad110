//! What every export does: check its pointers, catch panics, and keep the text of a failure.

use std::any::Any;
use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int, c_long, c_ulong, c_void};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::codes::{ERR_ARG, ERR_INTERNAL, Fault};

/// Says why this thread's last failed call failed, and what to do about it.
///
/// It is never NULL. The text may have several lines, and lasts until this
/// thread calls pfmTCacheLastError again. A call that succeeds leaves it alone.
#[unsafe(no_mangle)]
pub extern "C" fn pfmTCacheLastError() -> *const c_char {
    let show = |last: &RefCell<LastError>| {
        let LastError { text, shown } = &mut *last.try_borrow_mut().ok()?;
        shown.clear();
        shown.extend(text.bytes().filter(|&byte| byte != 0).chain([0]));
        Some(shown.as_ptr().cast())
    };
    let shown = LAST_ERROR.try_with(show).ok().flatten();
    shown.unwrap_or(c"the text of an error is not kept while a thread ends".as_ptr())
}

/// Runs the body of an export, and gives its return code.
#[inline(always)]
pub(crate) fn export(body: impl FnOnce() -> Result<(), Fault>) -> c_long {
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => 0,
        Ok(Err(fault)) => report(fault),
        Err(panic) => report(panicked(&*panic)),
    }
}

/// Runs code that may sleep or read a file, and so would let `pthread_cancel` unwind through Rust.
/// A cancellation takes effect at the caller's next cancellation point instead.
pub(crate) fn blocking<T>(body: impl FnOnce() -> T) -> T {
    struct Restore(c_int);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the state is one that the same call gave us, and the pointer is to an int.
            unsafe { pthread_setcancelstate(self.0, &mut self.0) };
        }
    }
    let mut old = Restore(0);
    // SAFETY: the pointer is to an int.
    unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut old.0) };
    body()
}

/// Keeps panics off the application's standard error. The hook belongs to this library's own copy
/// of the Rust runtime.
pub(crate) fn silence_panics() {
    static DONE: AtomicBool = AtomicBool::new(false);
    if !DONE.swap(true, Relaxed) {
        panic::set_hook(Box::new(|_| {}));
    }
}

/// The bytes of a C string, which must stay as it is during the call.
#[inline(always)]
pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a [u8], Fault> {
    not_null(pointer, name)?;
    // SAFETY: it is not null, and the caller vouches for the rest.
    Ok(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// `len` readable bytes, which nothing may write while the slice lives.
#[inline(always)]
pub(crate) unsafe fn bytes<'a>(
    pointer: *const c_void,
    len: usize,
    name: &str,
) -> Result<&'a [u8], Fault> {
    not_null(pointer, name)?;
    // SAFETY: it is not null, and the caller vouches for the rest.
    Ok(unsafe { std::slice::from_raw_parts(pointer.cast(), len) })
}

/// The length of a buffer, if memory can hold one that long at that address.
#[inline(always)]
pub(crate) fn buffer_len(
    pointer: *const c_void,
    size: c_ulong,
    name: &str,
) -> Result<usize, Fault> {
    not_null(pointer, name)?;
    match pointer.addr().checked_add(size as usize) {
        Some(_) if isize::try_from(size).is_ok() => Ok(size as usize),
        _ => Err(bad_argument(name, "cannot have that size")),
    }
}

#[inline(always)]
pub(crate) fn not_null<T>(pointer: *const T, name: &str) -> Result<(), Fault> {
    match pointer.is_null() {
        true => Err(bad_argument(name, "is NULL")),
        false => Ok(()),
    }
}

#[cold]
pub(crate) fn bad_argument(name: &str, fault: &str) -> Fault {
    Fault::new(ERR_ARG, format_args!("the argument `{name}` {fault}"))
}

#[inline(never)]
fn report(fault: Fault) -> c_long {
    let _ = LAST_ERROR.try_with(|last| {
        if let Ok(mut last) = last.try_borrow_mut() {
            last.text = fault.text;
        }
    });
    fault.code
}

#[cold]
fn panicked(panic: &(dyn Any + Send)) -> Fault {
    let text = (panic.downcast_ref::<&str>().copied())
        .or_else(|| Some(panic.downcast_ref::<String>()?))
        .unwrap_or("unknown");
    Fault::new(
        ERR_INTERNAL,
        format_args!("a fault in libpfmTCache: {text}\n  help: please report it"),
    )
}

struct LastError {
    text: Cow<'static, str>,
    /// What `pfmTCacheLastError` last pointed to.
    shown: Vec<u8>,
}

thread_local! {
    static LAST_ERROR: RefCell<LastError> = const {
        RefCell::new(LastError {
            text: Cow::Borrowed("no call has failed in this thread"),
            shown: Vec::new(),
        })
    };
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

const PTHREAD_CANCEL_DISABLE: c_int = 1;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_comes_back_as_a_code_with_its_text() {
        assert_eq!(export(|| panic!("slot {}", line!())), ERR_INTERNAL);
        // SAFETY: the text is a C string that lasts until the next such call.
        let text = unsafe { CStr::from_ptr(pfmTCacheLastError()) };
        assert!(text.to_str().unwrap().contains("libpfmTCache: slot "));
    }
}
