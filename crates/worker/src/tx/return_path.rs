//! The way back from a RIST input to its sender.

use std::net::SocketAddrV4;

use wire::{Checksums, HeaderTemplate, Route, Udp};

use super::destination::Destination;

/// Where a RIST input sends its requests. They go to its group, or else back to where the sender's packets come from,
/// by way of the neighbour that delivered them. That needs no ARP, and so no help from the control thread.
#[derive(Clone)]
pub struct ReturnPath {
    route: Route,
    pub(crate) destination: Destination,
}

impl ReturnPath {
    /// A path on the port with this index. The destination of a unicast `route` is a placeholder.
    pub fn new(port: usize, route: Route, checksums: Checksums, sums_udp: bool) -> Self {
        let is_known = route.destination.ip().is_multicast();
        let mut destination = Destination::new(port, HeaderTemplate::new(&route), checksums, is_known);
        destination.sums_udp = sums_udp;
        Self { route, destination }
    }

    /// Takes the sender's addresses from one of its frames (TR-06-1, section 5.1.1). Until RTCP has come, the sender
    /// is taken to listen on the port after that of its RTP.
    pub(crate) fn learn(&mut self, frame: &[u8], is_rtcp: bool) {
        if let Some(udp) = Udp::parse(frame).ok().filter(|_| !self.route.destination.ip().is_multicast()) {
            let destination =
                SocketAddrV4::new(*udp.source.ip(), udp.source.port().wrapping_add((!is_rtcp).into()));
            let (destination_mac, vlan) = (udp.source_mac, self.route.vlan.or(udp.vlan));
            self.destination.headers =
                HeaderTemplate::new(&Route { destination, destination_mac, vlan, ..self.route });
            self.destination.open = true;
        }
    }
}
