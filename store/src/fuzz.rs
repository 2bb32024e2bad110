//! Seeded mutation, for the tests of the parsers.

use fastrand::Rng;

pub(crate) fn rounds(usual: u64) -> u64 {
    std::env::var("FUZZ_ROUNDS")
        .map_or(usual, |text| text.parse().expect("FUZZ_ROUNDS is a number"))
}

/// Makes a few changes. `pieces` are what the format gives a meaning to.
pub(crate) fn mutate(bytes: &mut Vec<u8>, pieces: &[&str], random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..12));
        let new = match random.u8(..6) {
            0 => Vec::new(),
            1 => vec![random.u8(..)],
            2 => bytes[start..end].repeat(random.usize(2..40)),
            3 => bytes[random.usize(..=start)..start].to_vec(),
            _ => pieces[random.usize(..pieces.len())].into(),
        };
        bytes.splice(start..if random.bool() { start } else { end }, new);
    }
}
