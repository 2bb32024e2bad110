//! A UDP relay that counts what passes between one dialler and one listener.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub struct Tap {
    address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    bytes: AtomicUsize,
    closed: AtomicBool,
}

impl Tap {
    pub fn before(listener: SocketAddr) -> Self {
        let socket = UdpSocket::bind((listener.ip(), 0)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let address = socket.local_addr().unwrap();
        let shared = Arc::new(Shared::default());
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || relay(&socket, listener, &shared)
        });
        Self {
            address,
            shared,
            thread: Some(thread),
        }
    }

    /// What to dial instead of the listener.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Bytes so far, in both directions.
    pub fn bytes(&self) -> usize {
        self.shared.bytes.load(Relaxed)
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.shared.closed.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn relay(socket: &UdpSocket, listener: SocketAddr, shared: &Shared) {
    let mut packet = vec![0; usize::from(u16::MAX)];
    let mut dialler = None;
    while !shared.closed.load(Relaxed) {
        let Ok((length, from)) = socket.recv_from(&mut packet) else {
            continue;
        };
        if from != listener {
            dialler = Some(from);
        }
        if let Some(to) = if from == listener {
            dialler
        } else {
            Some(listener)
        } {
            shared.bytes.fetch_add(length, Relaxed);
            // UDP may lose a packet anywhere.
            let _ = socket.send_to(&packet[..length], to);
        }
    }
}
