//! Faster twins of [`super::portable`].
//!
//! A racing plain copy is undefined behaviour in Rust, and atomic words are not vectorised. To the
//! compiler, these blocks are relaxed atomic accesses of single bytes; x86 keeps loads in order and
//! stores in order, so the callers' fences hold for them too.

use std::arch::asm;
use std::arch::x86_64::{
    __m128i, _mm_and_si128, _mm_cmpeq_epi32, _mm_movemask_epi8, _mm_packs_epi16, _mm_packs_epi32,
    _mm_set1_epi32,
};

use super::portable::{self, fits};
use super::{AtomicU32, AtomicU64};

#[inline(always)]
pub(crate) fn copy_out(words: &[AtomicU64], offset: usize, out: &mut [u8]) {
    if out.len() < 16 || !fits(words, offset, out.len()) {
        return portable::copy_out(words, offset, out);
    }
    // SAFETY: `fits` bounds the source, `out` is ours, and the length is at least 16.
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
    if bytes.len() < 16 || !fits(words, offset, bytes.len()) {
        return portable::copy_in(words, offset, bytes);
    }
    // SAFETY: `fits` bounds the target, atomics may be written through a shared reference, and the
    // length is at least 16.
    unsafe {
        copy(
            bytes.as_ptr(),
            words.as_ptr().cast::<u8>().cast_mut().add(offset),
            bytes.len(),
        )
    }
}

/// # Safety
///
/// Both ranges are valid for `len` bytes and do not overlap, and `len` is at least 16.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // Copies whole blocks, then one more that ends where the range ends.
    macro_rules! blocks {
        ($size:literal: $($at:literal $register:ident),*) => {
            asm!(
                "2:",
                $(concat!("movups {", stringify!($register), "}, [{from} + {at} + ", $at, "]"),)*
                $(concat!("movups [{to} + {at} + ", $at, "], {", stringify!($register), "}"),)*
                concat!("add {at}, ", $size),
                "cmp {at}, {last}",
                "jb 2b",
                $(concat!("movups {", stringify!($register), "}, [{from} + {last} + ", $at, "]"),)*
                $(concat!("movups [{to} + {last} + ", $at, "], {", stringify!($register), "}"),)*
                from = in(reg) from,
                to = in(reg) to,
                last = in(reg) len - $size,
                at = inout(reg) 0usize => _,
                $($register = out(xmm_reg) _,)*
                options(nostack),
            )
        };
    }
    // SAFETY: every block starts between 0 and `len` less its size. SSE2 is part of x86-64.
    unsafe {
        if len >= 64 {
            blocks!(64: 0 a, 16 b, 32 c, 48 d)
        } else {
            blocks!(16: 0 a)
        }
    }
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
            options(nostack, preserves_flags),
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
