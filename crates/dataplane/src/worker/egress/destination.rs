//! One output of a stream: its headers, and where it leads.

use dpdk::Mbuf;
use wire::{Checksums, HeaderTemplate};

#[repr(C, align(64))] // What a packet needs is in one cache line.
pub(crate) struct Destination {
    pub(super) headers: HeaderTemplate,
    pub(super) port: u16,
    checksums: Checksums,
    pub(super) open: bool,
    /// Whether the UDP checksum is computed here.
    pub(crate) sums: bool,
    /// Otherwise it is meant to send nothing, and drops nothing that counts.
    pub(crate) enabled: bool,
    /// Its number among the stream's outputs before a change.
    pub(crate) formerly: Option<usize>,
    pub(super) dropped: u64,
}

impl Destination {
    pub(crate) fn new(port: usize, headers: HeaderTemplate, checksums: Checksums, open: bool) -> Self {
        Self {
            headers,
            checksums,
            port: port as u16,
            open,
            sums: false,
            enabled: true,
            formerly: None,
            dropped: 0,
        }
    }

    #[inline(always)]
    pub(super) fn address(&self, mbuf: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>) {
        mbuf.compose(
            #[inline(always)]
            |room| {
                let frame = self.headers.write(room, rtp_len, self.checksums);
                if self.sums {
                    engine::rarely();
                    self.headers.add_udp_checksum(room, rtp_len, data_sum);
                }
                frame
            },
        );
        if self.checksums == Checksums::Offloaded {
            mbuf.offload_checksums(self.headers.ethernet_len() as u8);
        }
    }
}
