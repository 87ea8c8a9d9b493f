//! One output of a stream: its headers, and where it leads.

use dpdk::Mbuf;
use wire::{Checksums, HeaderTemplate, RTP_OFFSET};

/// Which of an output's flows a packet is for. They differ only in their UDP ports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PortPair {
    Columns,
    Rows,
    Rtcp,
    Media,
}

/// One output of a stream, as its worker knows it.
#[derive(Clone)]
#[repr(C, align(64))] // What a packet needs is in one cache line.
pub struct Destination {
    pub(crate) headers: HeaderTemplate,
    pub(crate) port: u16,
    checksums: Checksums,
    pub(crate) open: bool,
    /// Whether the UDP checksum is computed in software.
    pub sums_udp: bool,
    /// Whether the stream changes its packets as they leave, so that they cannot be given their headers before.
    pub is_protected: bool,
    /// Whether it is meant to send. A disabled output counts no drops.
    pub enabled: bool,
    /// The source and destination ports of its column parity, of its row parity, and of its RTCP.
    pub side_ports: [[u16; 2]; 3],
    /// Its index among the stream's outputs before a change, from which it inherits its count of drops.
    pub former_index: Option<usize>,
    pub(crate) dropped: u64,
}

impl Destination {
    /// An output on the port with the index `port`. It sends nothing until it is `open`, which needs a MAC address.
    pub fn new(port: usize, headers: HeaderTemplate, checksums: Checksums, open: bool) -> Self {
        Self {
            headers,
            checksums,
            port: port as u16,
            open,
            sums_udp: false,
            is_protected: false,
            enabled: true,
            side_ports: [[0; 2]; 3],
            former_index: None,
            dropped: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn address(&self, mbuf: &mut Mbuf, rtp_len: usize, data_sum: Option<u32>) {
        self.address_beside(mbuf, rtp_len, data_sum, PortPair::Media);
    }

    #[inline(always)]
    pub(crate) fn address_beside(
        &self,
        mbuf: &mut Mbuf,
        rtp_len: usize,
        data_sum: Option<u32>,
        ports: PortPair,
    ) {
        mbuf.compose(
            #[inline(always)]
            |room| {
                let frame = self.headers.write(room, rtp_len, self.checksums);
                if let Some(&ports) = self.side_ports.get(ports as usize) {
                    HeaderTemplate::rewrite_ports(room, ports);
                }
                if self.sums_udp {
                    engine::rarely();
                    self.headers.add_udp_checksum(room, rtp_len, data_sum);
                }
                frame
            },
        );
        self.request_checksums(mbuf);
    }

    /// Makes `head` hold only the headers for an RTP packet that will follow as another segment.
    #[inline(always)]
    pub(crate) fn address_head(&self, head: &mut Mbuf, rtp_len: usize) {
        head.compose(|room| self.headers.write(room, rtp_len, self.checksums).start..RTP_OFFSET);
        self.request_checksums(head);
    }

    #[inline(always)]
    fn request_checksums(&self, mbuf: &mut Mbuf) {
        if self.checksums == Checksums::Offloaded {
            mbuf.offload_checksums(self.headers.ethernet_len() as u8);
        }
    }
}
