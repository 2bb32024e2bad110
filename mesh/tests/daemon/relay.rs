//! A bad stretch of network on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::site::free_address;

/// Passes datagrams between one caller and a server, as a NAT does. It drops a fifth of them, and
/// all that a 1,280-byte MTU would not carry.
pub struct LossyRelay {
    pub address: SocketAddr,
    pub dropped: Arc<AtomicUsize>,
    is_done: Arc<AtomicBool>,
}

impl LossyRelay {
    pub fn to(server: SocketAddr) -> Self {
        let relay = Self {
            address: free_address(),
            dropped: Arc::default(),
            is_done: Arc::default(),
        };
        let socket = UdpSocket::bind(relay.address).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        let (dropped, is_done) = (relay.dropped.clone(), relay.is_done.clone());
        thread::spawn(move || {
            let (mut random, mut caller, mut buffer) =
                (fastrand::Rng::with_seed(1), None, [0; 2048]);
            while !is_done.load(Relaxed) {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else {
                    continue;
                };
                if from != server {
                    caller = Some(from);
                }
                if length > MAX_PAYLOAD || random.u8(..5) == 0 {
                    dropped.fetch_add(1, Relaxed);
                } else if let Some(to) = if from == server { caller } else { Some(server) } {
                    let _ = socket.send_to(&buffer[..length], to);
                }
            }
        });
        relay
    }
}

impl Drop for LossyRelay {
    fn drop(&mut self) {
        self.is_done.store(true, Relaxed);
    }
}

/// 1,280 bytes less the IPv6 and UDP headers.
const MAX_PAYLOAD: usize = 1232;
