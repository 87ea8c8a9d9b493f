//! DPDK's packet buffer, as the engine sees it.

use dpdk::Mbuf;

/// The most packets that are taken from an RX queue at a time.
pub const BURST: usize = 32;

/// An mbuf that the engine can hold.
pub struct Packet(pub(crate) Mbuf);

impl engine::Buffer for Packet {
    #[inline]
    fn frame(&self) -> &[u8] {
        self.0.frame()
    }

    #[inline]
    fn room(&mut self) -> &mut [u8] {
        self.0.frame_onwards()
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch_fields();
    }
}
