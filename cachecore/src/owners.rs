//! Names for the processes that write, by which others can tell that one has died.
//!
//! A name is a semaphore's number and an epoch. The process holds the semaphore with `SEM_UNDO`, so
//! the kernel lowers it at death and not at a stop, in whatever PID namespace. The epoch tells a
//! later holder of the same semaphore from the dead one.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::settings::random;
use crate::sys::sem::SemSet;
use crate::sys::{AtomicU32, Region, WipedOnFork};
use crate::table::{Claimant, OWNER_BITS};

pub(crate) struct Owners {
    semaphores: Option<(SemSet, u32)>,
    epochs: Region<AtomicU32>,
    /// This process's name, once it has written. A forked child finds 0 and takes its own.
    mine: Option<WipedOnFork>,
}

impl Owners {
    pub(crate) fn new(semaphores: Option<(i32, u32)>, epochs: Region<AtomicU32>) -> Self {
        Self {
            semaphores: semaphores.map(|(id, count)| (SemSet(id), count.clamp(1, MAX as u32))),
            epochs,
            mine: WipedOnFork::new().ok(),
        }
    }

    /// A semaphore set for a new segment, and its size.
    ///
    /// It has the segment's key where that is free, so that a segment removed with `ipcrm` passes
    /// its set on. Sharing one is safe: another segment's holder can only make the dead look alive.
    pub(crate) fn provide(key: i32, mode: u32) -> std::io::Result<(i32, u32)> {
        if let Some(set) = Self::set_of(key)
            && set
                .shape()
                .is_ok_and(|(_, old_mode)| old_mode != mode & 0o777)
        {
            let _ = set.remove();
        }
        let with = |key: i32, count: usize| {
            let set = SemSet::find_or_create(key, count, mode)?;
            let ours = set.shape()?.0 == count;
            if ours {
                Ok((set.0, count as u32))
            } else {
                Err(ErrorKind::AlreadyExists.into())
            }
        };
        with(key, MAX)
            .or_else(|_| with(key, FEW))
            .or_else(|_| with(0, MAX))
            .or_else(|_| with(0, FEW))
    }

    /// The set under this key, if it has the shape of ours.
    pub(crate) fn set_of(key: i32) -> Option<SemSet> {
        let set = SemSet::find(key, 0).ok()?;
        set.shape()
            .is_ok_and(|(count, _)| [MAX, FEW].contains(&count))
            .then_some(set)
    }

    /// Whether the semaphores are still there to be used.
    pub(crate) fn work(&self) -> bool {
        self.semaphores
            .is_some_and(|(set, _)| set.is_held(0).is_ok())
    }

    /// Gives up this process's name, once it can no longer write to the segment.
    pub(crate) fn resign(&self) {
        self.give_back(
            self.mine
                .as_ref()
                .map_or(0, |mine| mine.swap(NAMELESS.into(), SeqCst) as u32),
        );
    }

    #[cold]
    fn register(&self, mine: &WipedOnFork) -> u32 {
        let name = self.take_name().unwrap_or(NAMELESS);
        match mine.compare_exchange(0, name.into(), SeqCst, SeqCst) {
            Ok(_) => name,
            Err(other_thread) => {
                self.give_back(name);
                other_thread as u32
            }
        }
    }

    fn take_name(&self) -> Option<u32> {
        let (set, count) = self.semaphores?;
        let start = random() as u32 % count;
        for number in (start..count).chain(0..start) {
            match set.hold(number as u16) {
                Ok(()) => {
                    let epoch = self.epochs.get(number as usize)?;
                    let next = epoch.load(SeqCst) % LAST_EPOCH + 1;
                    epoch.store(next, SeqCst);
                    return Some(next << NUMBER_BITS | number);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => break,
            }
        }
        None
    }

    fn give_back(&self, name: u32) {
        if let (Some((set, _)), true) = (self.semaphores, name >> NUMBER_BITS != 0) {
            let _ = set.release((name as usize % MAX) as u16);
        }
    }
}

impl Claimant for Owners {
    #[inline]
    fn name(&self) -> u32 {
        match self.mine.as_ref().map(|mine| (mine, mine.load(Relaxed))) {
            None => NAMELESS,
            Some((mine, 0)) => self.register(mine),
            Some((_, name)) => name as u32,
        }
    }

    fn is_dead(&self, other: u32) -> bool {
        let (epoch, number) = (other >> NUMBER_BITS, other as usize % MAX);
        if epoch == 0
            || self
                .mine
                .as_ref()
                .is_some_and(|mine| mine.load(Relaxed) == other.into())
        {
            return false;
        }
        // Where the kernel will not say, the process counts as alive.
        self.epochs
            .get(number)
            .is_some_and(|current| current.load(SeqCst) != epoch)
            || self
                .semaphores
                .is_some_and(|(set, _)| set.is_held(number as u16).is_ok_and(|held| !held))
    }
}

impl Drop for Owners {
    fn drop(&mut self) {
        self.resign();
    }
}

pub(crate) const MAX: usize = 1 << NUMBER_BITS;
/// For kernels that allow only 250 semaphores in a set.
const FEW: usize = 241;
const NUMBER_BITS: u32 = 13;
const LAST_EPOCH: u32 = (1 << (OWNER_BITS - NUMBER_BITS)) - 1;
/// A process that could get no semaphore. It never counts as dead, so its death can leak a slot.
pub(crate) const NAMELESS: u32 = 1;
