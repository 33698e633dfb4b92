//! The calls that a connection makes to its user.

use super::conn::Conn;
use crate::CloseReason;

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

    /// A hint that the connection with this [index](crate::ConnId::index) is about to get a call.
    #[inline]
    fn prefetch(&self, _index: usize) {}

    /// The urgent pointer advanced; see [`Conn::urgent_remaining`].
    fn urgent(&mut self, _conn: &mut Conn<'_>) {}

    /// Called once for every connection, also one that never opened. An orderly end is held
    /// back while bytes are unread. The connection keeps its slot until it is released.
    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason);
}
