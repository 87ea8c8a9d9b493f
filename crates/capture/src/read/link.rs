//! Gives the packets of other links an Ethernet header, so that one parser serves for all.

const BSD_LOOPBACK: u16 = 0;
const ETHERNET: u16 = 1;
const RAW_IP: [u16; 5] = [12, 14, 101, 228, 229];
const OPENBSD_LOOPBACK: u16 = 108;
const LINUX_COOKED: u16 = 113;
const LINUX_COOKED_V2: u16 = 276;

const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xDD];
const VLAN: [u8; 2] = [0x81, 0x00];

/// Locally administered addresses, for those that the capture did not keep.
const UNKNOWN_SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 1];
const UNKNOWN_DESTINATION: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// Rewrites a packet as an Ethernet frame. Returns false if the link type is unknown. A packet that is
/// shorter than its link's header is left empty.
pub(super) fn to_ethernet(link_type: u16, packet: &mut Vec<u8>) -> bool {
    let header_length = match link_type {
        ETHERNET => return true,
        BSD_LOOPBACK | OPENBSD_LOOPBACK => 4,
        LINUX_COOKED => 16,
        LINUX_COOKED_V2 => 20,
        _ if RAW_IP.contains(&link_type) => 0,
        _ => return false,
    };
    let Some((header, body @ [first, ..])) = packet.split_at_checked(header_length) else {
        packet.clear();
        return true;
    };
    let (ether_type, source) = match link_type {
        LINUX_COOKED => ([header[14], header[15]], cooked_source(header[5], &header[6..])),
        LINUX_COOKED_V2 => ([header[0], header[1]], cooked_source(header[11], &header[12..])),
        _ => (if first >> 4 == 6 { IPV6 } else { IPV4 }, UNKNOWN_SOURCE),
    };
    let ip = if ether_type == VLAN { 4 } else { 0 };
    let destination = match body.get(ip + 16..ip + 20) {
        Some(&[224..=239, b, c, d]) => [0x01, 0x00, 0x5E, b & 0x7F, c, d],
        _ => UNKNOWN_DESTINATION,
    };
    packet.splice(..header_length, destination.into_iter().chain(source).chain(ether_type));
    true
}

fn cooked_source(length: u8, address: &[u8]) -> [u8; 6] {
    address.first_chunk().copied().filter(|_| length == 6).unwrap_or(UNKNOWN_SOURCE)
}
