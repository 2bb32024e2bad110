//! Damaged files give a result within the limits or a whole error, and never a panic.

use fastrand::Rng;
use tcmesh_config::limits::*;

use crate::*;

const ROUNDS: u64 = 3000;
const SPLINTERS: &[&[u8]] = &[
    b"=",
    b",",
    b"\"",
    b"#",
    b"\n",
    b" ",
    b"\r",
    b"*",
    b"|",
    b":",
    b"-",
    b"0x",
    b"\\",
    b"\xFF\xFE",
    b"\x81",
    b"\0",
    b"DEFAULT:",
    b"\n*NODE\n",
    b"\n*GATEWAY\n",
    b" COUSIN=",
    b" -x ",
    b"99999999999999999999",
    "é".as_bytes(),
];

fn mutate(samples: &[&str], seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut bytes = rng.choice(samples).unwrap().as_bytes().to_vec();
    for _ in 0..rng.usize(1..5) {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..40));
        match rng.u8(..5) {
            0 => drop(bytes.drain(start..end)),
            1 => bytes.insert(start, rng.u8(..)),
            2 => {
                let (copy, to) = (bytes[start..end].to_vec(), rng.usize(..=bytes.len()));
                bytes.splice(to..to, copy);
            }
            _ => drop(bytes.splice(start..start, rng.choice(SPLINTERS).unwrap().iter().copied())),
        }
    }
    bytes
}

/// Checks each outcome, and that the damage is neither always harmless nor always fatal.
fn run<T>(
    samples: &[&str],
    parse: impl Fn(Vec<u8>) -> Result<T, Error>,
    is_sound: impl Fn(&T) -> bool,
) {
    let mut accepted = 0;
    for seed in 0..ROUNDS {
        match parse(mutate(samples, seed)) {
            Ok(result) => {
                assert!(is_sound(&result), "seed {seed}");
                accepted += 1;
            }
            Err(error) => {
                assert!(
                    error.file().is_some() && !error.help().is_empty(),
                    "seed {seed}: {error}"
                );
                let text = error.to_string();
                assert_eq!(
                    text.matches(char::is_control).collect::<String>(),
                    "\n\n",
                    "seed {seed}: {text}"
                );
            }
        }
    }
    assert!(
        (ROUNDS / 50..ROUNDS * 9 / 10).contains(&accepted),
        "{accepted} accepted"
    );
}

#[test]
fn cache_files() {
    run(
        &[COUSINS_CACHE, GATEWAY_CACHE, MINIMAL_CACHE],
        cache,
        |file| {
            let fits = |spec: &tcmesh_config::CacheSpec| {
                (1..=MAX_NAME_BYTES).contains(&spec.name.len())
                    && (1..=spec.size_rec.min(MAX_SIZE_KEY)).contains(&spec.size_key)
                    && spec.size_mem <= MAX_SIZE_MEM
                    && spec.size_mem * 1024 >= u64::from(spec.size_rec) + MIN_SPARE_BYTES
            };
            file.shm_key != 0 && !file.caches.is_empty() && file.caches.iter().all(fits)
        },
    );
}

#[test]
fn domain_files() {
    let type_1 = cache(GATEWAY_CACHE).unwrap();
    let parse = |bytes: Vec<u8>| domain(&bytes, Some(&type_1)).or_else(|_| domain(&bytes, None));
    run(
        &[COUSINS_DOMAIN, GATEWAY_DOMAIN, MINIMAL_DOMAIN],
        parse,
        |topology| {
            topology.cousins().next().is_some()
                && topology
                    .nodes
                    .iter()
                    .all(|node| node.port != 0 && node.name.is_ascii())
                && topology
                    .gateways
                    .iter()
                    .all(|gateway| topology.node(&gateway.node).is_ok())
        },
    );
}
