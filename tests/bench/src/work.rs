//! Keys, values, orders of access, and the clock around them.

use std::time::{Duration, Instant};

pub const KEY_LEN: usize = 30;
pub type Key = [u8; KEY_LEN];

pub fn key(number: u32) -> Key {
    format!("ACCOUNT-{number:022}")
        .as_bytes()
        .try_into()
        .unwrap()
}

/// Keys, and an order in which to use them.
pub struct Work {
    pub keys: Vec<Key>,
    order: Vec<u32>,
}

impl Work {
    pub fn uniform(count: u32) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        Self::new(count, || rng.u32(..count))
    }

    pub fn skewed(count: u32) -> Self {
        Self::new(count, zipf(count, 0.99))
    }

    fn new(count: u32, next: impl FnMut() -> u32) -> Self {
        Self {
            keys: (0..count).map(key).collect(),
            order: std::iter::repeat_with(next)
                .take((count as usize * 4).max(1 << 18).next_multiple_of(STEP))
                .collect(),
        }
    }

    /// Calls `each` with every key and its value.
    pub fn fill<const N: usize>(&self, mut each: impl FnMut(&Key, &[u8; N])) {
        let mut value = [7; N];
        for (number, key) in (0..).zip(&self.keys) {
            sign(&mut value, number);
            each(key, &value);
        }
    }

    /// Nanoseconds for each call, from a random place in the order on.
    #[inline(always)]
    pub fn time(&self, mut call: impl FnMut(&Key, u32)) -> f64 {
        let steps = self
            .order
            .chunks(STEP)
            .cycle()
            .skip(std::process::id() as usize * 61 % 256 + fastrand::usize(..256));
        let (start, mut calls) = (Instant::now(), 0);
        for step in steps.take_while(|_| start.elapsed() < SAMPLE) {
            for &number in step {
                call(&self.keys[number as usize], number);
            }
            calls += step.len();
        }
        start.elapsed().as_nanos() as f64 / calls as f64
    }

    /// Times reads that copy a value out, and checks each.
    #[inline(always)]
    pub fn time_reads<const N: usize>(&self, mut read: impl FnMut(&Key, &mut [u8; N])) -> f64 {
        let mut value = [0; N];
        self.time(|key, number| {
            read(key, &mut value);
            check(std::hint::black_box(&value), number);
        })
    }

    #[inline(always)]
    pub fn time_writes<const N: usize>(&self, mut write: impl FnMut(&Key, &[u8; N])) -> f64 {
        let mut value = [7; N];
        self.time(|key, number| {
            sign(&mut value, number);
            write(key, &value);
        })
    }
}

/// A value begins and ends with its key's number.
#[inline(always)]
fn sign<const N: usize>(value: &mut [u8; N], number: u32) {
    value[..4].copy_from_slice(&number.to_le_bytes());
    value[N - 4..].copy_from_slice(&number.to_le_bytes());
}

#[inline(always)]
pub fn check(value: &[u8], number: u32) {
    let wanted = Some(&number.to_le_bytes());
    assert!(
        value.first_chunk() == wanted && value.last_chunk() == wanted,
        "a wrong value"
    );
}

/// Numbers below `count`, the nth most popular with a weight of 1 / n^`exponent`, in scattered places.
pub fn zipf(count: u32, exponent: f64) -> impl FnMut() -> u32 {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut numbers: Vec<u32> = (0..count).collect();
    rng.shuffle(&mut numbers);
    let add = |sum: &mut f64, rank| {
        *sum += f64::from(rank).powf(-exponent);
        Some(*sum)
    };
    let sums: Vec<f64> = (1..=count).scan(0.0, add).collect();
    move || {
        let point = rng.f64() * sums[sums.len() - 1];
        numbers[sums.partition_point(|&sum| sum < point)]
    }
}

const STEP: usize = 1024;
const SAMPLE: Duration = Duration::from_millis(150);
