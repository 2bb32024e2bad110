//! A value that can be replaced under its readers.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// Reading is one load. There is no lock for a fork to freeze, and the price is that replaced values
/// stay until this is dropped: it suits what changes a few times in a process's life.
pub(crate) struct Latest<T> {
    newest: AtomicPtr<Link<T>>,
    owns: PhantomData<(Box<T>, std::sync::Arc<T>)>,
}

struct Link<T> {
    value: T,
    older: *mut Link<T>,
}

impl<T> Latest<T> {
    pub(crate) fn new(value: T) -> Self {
        let older = ptr::null_mut();
        Self {
            newest: AtomicPtr::new(Box::into_raw(Box::new(Link { value, older }))),
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> &T {
        // SAFETY: the pointer is never null, and published links are freed only by `drop`.
        unsafe { &(*self.newest.load(Acquire)).value }
    }

    /// Puts `value` in the place of `old`, unless another thread has replaced that. Returns the newest.
    pub(crate) fn replace(&self, old: &T, value: T) -> &T {
        let older = self.newest.load(Acquire);
        // SAFETY: as in `get`.
        if ptr::eq(unsafe { &(*older).value }, old) {
            let link = Box::into_raw(Box::new(Link { value, older }));
            if self
                .newest
                .compare_exchange(older, link, AcqRel, Acquire)
                .is_err()
            {
                // SAFETY: the link came from `Box::into_raw` just above and was not published.
                drop(unsafe { Box::from_raw(link) });
            }
        }
        self.get()
    }
}

impl<T> Drop for Latest<T> {
    fn drop(&mut self) {
        let mut next = *self.newest.get_mut();
        while !next.is_null() {
            // SAFETY: each link came from `Box::into_raw`, is in the chain once, and has no reader left.
            next = unsafe { Box::from_raw(next) }.older;
        }
    }
}
