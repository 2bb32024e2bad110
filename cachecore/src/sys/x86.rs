//! Faster twins of [`super::portable`].
//!
//! A racing plain copy is undefined behaviour in Rust, and atomic words are not vectorised. To the
//! compiler, these blocks are relaxed atomic accesses of single bytes; x86 keeps loads in order and
//! stores in order, so the callers' fences hold for them too.

use std::arch::asm;
use std::arch::x86_64::{
    __m128i, _MM_HINT_T0, _mm_and_si128, _mm_cmpeq_epi8, _mm_cmpeq_epi32, _mm_loadu_si128,
    _mm_movemask_epi8, _mm_packs_epi16, _mm_packs_epi32, _mm_prefetch, _mm_set1_epi32,
};

use super::portable::{self, fits};
use super::{AtomicU32, AtomicU64};

#[inline(always)]
pub(crate) fn copy_out(words: &[AtomicU64], offset: usize, out: &mut [u8]) {
    if !fits(words, offset, out.len()) {
        return;
    }
    // SAFETY: `fits` bounds the source, and `out` is ours.
    unsafe {
        copy(
            words.as_ptr().cast::<u8>().add(offset),
            out.as_mut_ptr(),
            out.len(),
        )
    }
}

#[inline(always)]
pub(crate) fn copy_in(words: &[AtomicU64], offset: usize, bytes: &[u8]) {
    if !fits(words, offset, bytes.len()) {
        return;
    }
    // SAFETY: `fits` bounds the target, and atomics may be written through a shared reference.
    unsafe {
        copy(
            bytes.as_ptr(),
            words.as_ptr().cast::<u8>().cast_mut().add(offset),
            bytes.len(),
        )
    }
}

/// Calls the C library's `memcpy`, which is tuned for each processor, out of the compiler's sight.
///
/// # Safety
///
/// Both ranges are valid for `len` bytes and do not overlap.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: an ordinary call by the C convention, with the ranges that the caller vouches for.
    unsafe {
        asm!(
            "call {memcpy}",
            memcpy = in(reg) libc::memcpy as *const (),
            in("rdi") to,
            in("rsi") from,
            in("rdx") len,
            clobber_abi("C"),
        );
    }
}

#[inline(always)]
pub(crate) fn starts_with(words: &[AtomicU64], bytes: &[u8]) -> bool {
    let Some(last) = bytes
        .len()
        .checked_sub(16)
        .filter(|_| fits(words, 0, bytes.len()))
    else {
        return portable::starts_with(words, bytes);
    };
    // SAFETY: both ranges have 16 bytes from every offset up to `last`. SSE2 is part of x86-64.
    unsafe {
        let same = |at| {
            _mm_cmpeq_epi8(
                load(words.as_ptr().cast::<u8>().add(at)),
                _mm_loadu_si128(bytes.as_ptr().add(at).cast()),
            )
        };
        let mut all = _mm_and_si128(same(0), same(last));
        let mut at = 16;
        while at < last {
            all = _mm_and_si128(all, same(at));
            at += 16;
        }
        _mm_movemask_epi8(all) == 0xffff
    }
}

/// # Safety
///
/// 16 bytes are readable at `from`.
#[inline(always)]
unsafe fn load(from: *const u8) -> __m128i {
    let value;
    // SAFETY: the caller vouches for the address.
    unsafe {
        asm!("movdqu {}, [{}]", out(xmm_reg) value, in(reg) from, options(nostack, readonly, preserves_flags))
    };
    value
}

#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch reads nothing, and is harmless at any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
}

#[inline(always)]
pub(crate) fn matches(entries: &[AtomicU32; 16], mask: u32, wanted: u32) -> u32 {
    let (a, b, c, d): (__m128i, __m128i, __m128i, __m128i);
    // SAFETY: reads the 64 bytes of `entries`; each aligned entry is read whole. SSE2 is part of x86-64.
    unsafe {
        asm!(
            "movdqu {a}, [{at}]",
            "movdqu {b}, [{at} + 16]",
            "movdqu {c}, [{at} + 32]",
            "movdqu {d}, [{at} + 48]",
            at = in(reg) entries.as_ptr(),
            a = out(xmm_reg) a,
            b = out(xmm_reg) b,
            c = out(xmm_reg) c,
            d = out(xmm_reg) d,
            options(nostack, readonly, preserves_flags),
        );
        let (mask, wanted) = (_mm_set1_epi32(mask as i32), _mm_set1_epi32(wanted as i32));
        let [a, b, c, d] =
            [a, b, c, d].map(|part| _mm_cmpeq_epi32(_mm_and_si128(part, mask), wanted));
        _mm_movemask_epi8(_mm_packs_epi16(
            _mm_packs_epi32(a, b),
            _mm_packs_epi32(c, d),
        )) as u32
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn copies_agree_with_their_portable_twins() {
        let mut rng = fastrand::Rng::with_seed(1);
        for offset in 0..20 {
            for len in (0..300).chain([1000, 2030, 2048, 5000]) {
                let start: Vec<u64> = (0..256).map(|_| rng.u64(..)).collect();
                let make = || {
                    start
                        .iter()
                        .map(|&word| AtomicU64::new(word))
                        .collect::<Vec<_>>()
                };
                let (fast, slow) = (make(), make());
                let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
                copy_in(&fast, offset, &bytes);
                portable::copy_in(&slow, offset, &bytes);
                assert!(
                    fast.iter()
                        .zip(&slow)
                        .all(|(a, b)| a.load(Relaxed) == b.load(Relaxed))
                );

                let (mut a, mut b) = (vec![0; len + 2], vec![0; len + 2]);
                copy_out(&fast, offset, &mut a[1..=len]);
                portable::copy_out(&slow, offset, &mut b[1..=len]);
                assert_eq!(a, b);
                assert_eq!(
                    a[1..=len] == bytes,
                    offset + len <= 2048,
                    "{offset} + {len}"
                );
            }
        }
    }

    #[test]
    fn comparisons_agree_with_their_portable_twins() {
        let bytes: Vec<u8> = (0..88).collect();
        let words: Vec<_> = (0..10).map(|_| AtomicU64::new(0)).collect();
        copy_in(&words, 0, &bytes[..80]);
        for compare in [starts_with, portable::starts_with] {
            for len in 0..88 {
                assert_eq!(compare(&words, &bytes[..len]), len <= 80);
                for at in 0..len {
                    let mut other = bytes[..len].to_vec();
                    other[at] ^= 0x80;
                    assert!(!compare(&words, &other), "byte {at} of {len}");
                }
            }
        }
    }

    #[test]
    fn the_scan_agrees_with_its_portable_twin() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..1000 {
            let entries = std::array::from_fn(|_| AtomicU32::new(rng.u32(..)));
            let wanted = rng.u32(..4);
            assert_eq!(
                matches(&entries, 3, wanted),
                portable::matches(&entries, 3, wanted)
            );
        }
    }
}
