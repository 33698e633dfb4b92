//! What the engine asks of the program around it.

use shunt_wire::FlowKey;

use crate::{CloseReason, Conn};

/// The user of the connections. After [`Conn::release`], only `closed` is still called.
pub trait Application {
    /// The handshake is done, or a Fast Open SYN was accepted.
    fn connected(&mut self, conn: &mut Conn<'_>);

    /// Offers bytes in order, and returns how many were consumed. The rest stays in the engine,
    /// closes the window, and is offered again, joined to what came since: on new data, after
    /// `writable`, and after [`Conn::resume`]. Outside this call it can be read with
    /// [`Conn::recv`].
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize;

    /// The peer sent FIN. Held back while bytes are unread and the application waits to write.
    fn end_of_stream(&mut self, conn: &mut Conn<'_>);

    /// There is room again after a short send or [`Conn::want_writable`].
    fn writable(&mut self, conn: &mut Conn<'_>);

    fn timer(&mut self, conn: &mut Conn<'_>);

    /// The urgent pointer advanced; see [`Conn::urgent_remaining`].
    fn urgent(&mut self, _conn: &mut Conn<'_>) {}

    /// Called once for every connection, also one that never opened. An orderly end is held
    /// back while bytes are unread. The connection keeps its slot until it is released.
    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason);
}

/// Where frames go.
pub trait Egress {
    /// Changes whenever routes or neighbours did.
    fn routing_epoch(&self) -> u16;

    /// The next hop's address; asked once per connection and epoch, and per stateless reply.
    /// On `None` the last known hop is used, which at first is the source of the peer's frame.
    /// An active open asks again shortly.
    fn next_hop(&mut self, flow: &FlowKey) -> Option<[u8; 6]>;

    /// Room for the MTU and a tagged Ethernet header. On `None` the engine keeps its work.
    fn frame(&mut self) -> Option<&mut [u8]>;

    /// Sends the first `len` bytes of the last frame.
    fn commit(&mut self, len: usize);
}

/// Which worker owns which flow.
pub trait Directory {
    /// Another worker that should get this flow's packets. Asked only after a local miss.
    fn owner(&self, flow: &FlowKey) -> Option<u8>;

    /// Makes the flow this worker's. False if it is taken or there is no room.
    fn claim(&mut self, flow: &FlowKey) -> bool;

    fn release(&mut self, flow: &FlowKey);
}
