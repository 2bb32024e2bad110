//! A transport other than QUIC can give a daemon its links.

use std::task::{Context, Poll, ready};

use tcmesh_mesh::daemon::Pipe;
use tcmesh_mesh::link::Error;
use tcmesh_mesh::protocol::{Peer, Role};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::links::Small;

struct Channel {
    outgoing: UnboundedSender<Vec<u8>>,
    incoming: UnboundedReceiver<Vec<u8>>,
    frame: Vec<u8>,
}

impl Pipe for Channel {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], Error>> {
        self.frame = ready!(self.incoming.poll_recv(cx)).ok_or(Error::Stopped)?;
        Poll::Ready(Ok(&self.frame))
    }

    fn has_room(&self) -> bool {
        true
    }

    fn push(&mut self, frame: &[u8]) {
        let _ = self.outgoing.send(frame.to_vec());
    }

    fn poll_flush(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn close(self: Box<Self>, _: Error) {}
}

#[test]
fn gateways_that_dial_no_one_are_joined_by_a_pipe() {
    let [a, b] = Small::pair();
    let ([a1, agw], [b1, bgw]) = (a.start(), b.start());
    let ((to_a, at_a), (to_b, at_b)) = (unbounded_channel(), unbounded_channel());
    for (gateway, far, name, outgoing, incoming) in
        [(&agw, &b, "bgw", to_b, at_a), (&bgw, &a, "agw", to_a, at_b)]
    {
        let peer = Peer {
            domain: far.site.certs.domain().unwrap(),
            name: name.into(),
            role: Role::Gateway,
        };
        let frame = Vec::new();
        gateway.handle.attach(
            peer,
            Box::new(Channel {
                outgoing,
                incoming,
                frame,
            }),
        );
    }
    a1.reaches(&[&b1], 100);
    b1.reaches(&[&a1], 100);
}
