//! System V semaphores, used for one thing: the kernel undoes them when a process dies.

use std::io;

use super::check;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SemSet(pub(crate) i32);

impl SemSet {
    /// The set of this key, made if it is missing. Key 0 makes a set without a key.
    pub(crate) fn find_or_create(key: i32, count: usize, mode: u32) -> io::Result<Self> {
        let flags = libc::IPC_CREAT | (mode & 0o777) as i32;
        // SAFETY: takes no pointer.
        check(unsafe { libc::semget(key, count as i32, flags) }).map(Self)
    }

    pub(crate) fn find(key: i32, count: usize) -> io::Result<Self> {
        // SAFETY: takes no pointer.
        check(unsafe { libc::semget(key, count as i32, 0) }).map(Self)
    }

    /// Its number of semaphores and its mode.
    pub(crate) fn shape(self) -> io::Result<(usize, u32)> {
        // SAFETY: `semid_ds` is integers alone.
        let mut raw: libc::semid_ds = unsafe { std::mem::zeroed() };
        // SAFETY: `IPC_STAT` writes one `semid_ds`.
        check(unsafe { libc::semctl(self.0, 0, libc::IPC_STAT, &raw mut raw) })?;
        Ok((raw.sem_nsems as usize, u32::from(raw.sem_perm.mode) & 0o777))
    }

    /// Raises a semaphore from 0 to 1 for as long as this process lives. `WouldBlock` if it is taken.
    pub(crate) fn hold(self, number: u16) -> io::Result<()> {
        self.apply(&mut [step(number, 0), step(number, 1)])
    }

    pub(crate) fn release(self, number: u16) -> io::Result<()> {
        self.apply(&mut [step(number, -1)])
    }

    pub(crate) fn is_held(self, number: u16) -> io::Result<bool> {
        // SAFETY: `GETVAL` takes no pointer.
        check(unsafe { libc::semctl(self.0, number.into(), libc::GETVAL) }).map(|value| value != 0)
    }

    pub(crate) fn remove(self) -> io::Result<()> {
        // SAFETY: `IPC_RMID` takes no pointer.
        check(unsafe { libc::semctl(self.0, 0, libc::IPC_RMID) }).map(drop)
    }

    fn apply(self, steps: &mut [libc::sembuf]) -> io::Result<()> {
        // SAFETY: the pointer and the length come from one slice.
        check(unsafe { libc::semop(self.0, steps.as_mut_ptr(), steps.len()) }).map(drop)
    }
}

fn step(number: u16, change: i16) -> libc::sembuf {
    libc::sembuf {
        sem_num: number,
        sem_op: change,
        sem_flg: libc::IPC_NOWAIT as i16 | SEM_UNDO,
    }
}

const SEM_UNDO: i16 = 0x1000;
