//! Builds the frames that are not UDP.

use std::net::Ipv4Addr;

use wire::{Ethernet, Mac, checksum};

use crate::Vlan;

/// The length of the shortest Ethernet frame, without its FCS (IEEE 802.3). Not every driver pads to it.
const MIN_FRAME_LEN: usize = 60;

/// The source addresses of the frames that a port sends.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    pub(crate) mac: Mac,
    /// This is 0.0.0.0 on a port that has no address.
    pub(crate) address: Ipv4Addr,
}

pub(crate) struct IpHeader<'a> {
    pub(crate) destination: Ipv4Addr,
    pub(crate) protocol: u8,
    pub(crate) tos: u8,
    pub(crate) ttl: u8,
    pub(crate) options: &'a [u8],
}

impl Identity {
    pub(crate) fn ethernet(&self, to: Mac, vlan: Vlan, ether_type: u16, payload: &[u8]) -> Vec<u8> {
        let mut frame = [to.0, self.mac.0].concat();
        frame.extend(
            vlan.into_iter().flat_map(|id| [0x8100, id]).chain([ether_type]).flat_map(u16::to_be_bytes),
        );
        frame.extend(payload);
        frame.resize(frame.len().max(MIN_FRAME_LEN), 0);
        frame
    }

    /// Builds an IPv4 frame (RFC 791, section 3.1) around an ICMP or IGMP `message`, and fills in the
    /// checksum at bytes 2 and 3 of that message.
    pub(crate) fn ip(&self, to: Mac, vlan: Vlan, header: &IpHeader, mut message: Vec<u8>) -> Vec<u8> {
        write_checksum(&mut message, 2);
        let length = 20 + header.options.len();
        let [high, low] = ((length + message.len()) as u16).to_be_bytes();
        let mut packet = vec![
            0x40 | (length / 4) as u8,
            header.tos,
            high,
            low,
            0,
            0,
            0x40,
            0,
            header.ttl,
            header.protocol,
            0,
            0,
        ];
        packet.extend(
            [self.address.octets(), header.destination.octets()].as_flattened().iter().chain(header.options),
        );
        write_checksum(&mut packet, 10);
        packet.extend(message);
        self.ethernet(to, vlan, Ethernet::IPV4, &packet)
    }
}

fn write_checksum(bytes: &mut [u8], at: usize) {
    bytes[at..at + 2].fill(0);
    let sum = checksum(&[bytes]);
    bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
}
