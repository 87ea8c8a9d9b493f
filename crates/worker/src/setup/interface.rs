//! The Linux interface under a port, or beside it on a NIC that DPDK shares with the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddrV4, UdpSocket};

use dpdk::{Eal, Listener, PacketSockets};
use tracing::warn;

use super::device::{DevicePlan, InterfaceUse};
use crate::error::PortError;
use crate::nic::{Flow, multicast_macs};

/// The firewall mark by which a gateway's ports on one interface know each other's frames.
const OWN_OUTPUT_MARK: u32 = 0x7873;

pub(super) struct Interface {
    pub(super) name: String,
    /// Its number when it was opened, and whether that interface still had the name at the last look.
    index: Option<i32>,
    is_there: bool,
    usage: InterfaceUse,
    sockets: Option<PacketSockets>,
    /// On a shared NIC the kernel gets ARP, ping and IGMP, since the NIC cannot give a frame to both sides.
    pub(super) listener: Option<Listener>,
    /// The multicast addresses that the listener has asked for.
    macs: BTreeSet<[u8; 6]>,
    /// By unicast flow: a socket that is never read. Without it the kernel would answer each packet to its own
    /// address with an ICMP port-unreachable.
    sinks: BTreeMap<SocketAddrV4, Option<UdpSocket>>,
}

impl Interface {
    /// Call this for the ports in their order. `has_other_port` says whether another port uses the same interface.
    pub(super) fn open(eal: Eal, plan: &DevicePlan, has_other_port: bool) -> Result<Option<Self>, PortError> {
        let Some((name, usage)) = plan.interface.clone() else { return Ok(None) };
        let not_opened = |error| PortError::InterfaceNotOpened(name.clone(), error);
        let sockets =
            (usage == InterfaceUse::Packet).then(|| PacketSockets::take(eal, &name, plan.queues.rx));
        let sockets = sockets.transpose().map_err(not_opened)?;
        if let Some(Err(error)) =
            sockets.as_ref().filter(|_| has_other_port).map(|it| it.hide_output(OWN_OUTPUT_MARK))
        {
            warn!("the ports on {name} will receive each other's output, without CAP_NET_ADMIN: {error}");
        }
        let listener = (usage == InterfaceUse::SharedNic).then(|| Listener::open(&name));
        let listener = listener.transpose().map_err(not_opened)?;
        let index = dpdk::interface::index(&name);
        Ok(Some(Self {
            name,
            index,
            is_there: true,
            usage,
            sockets,
            listener,
            macs: BTreeSet::new(),
            sinks: BTreeMap::new(),
        }))
    }

    /// Whether the interface that was opened is up and has a carrier. Another of the same name does not count.
    pub(super) fn is_running(&mut self) -> bool {
        let is_there = dpdk::interface::index(&self.name) == self.index;
        if std::mem::replace(&mut self.is_there, is_there) && !is_there {
            warn!(
                "the interface {} has been deleted or renamed; restart the gateway to use another",
                self.name
            );
        }
        is_there && dpdk::interface::is_running(&self.name)
    }

    /// Whether the kernel receives the ARP and ping that reach the port.
    pub(super) fn kernel_hears(&self) -> bool {
        self.usage != InterfaceUse::Xdp
    }

    /// Readies the kernel's side for these flows.
    pub(super) fn receive(&mut self, flows: &[Flow]) {
        if let Some(listener) = &self.listener {
            // A query for one group is sent to that group. A virtual function also gets only the groups that its
            // kernel interface has.
            let macs = multicast_macs(flows);
            for &mac in macs.symmetric_difference(&self.macs) {
                if let Err(error) = listener.set_group(mac, macs.contains(&mac)) {
                    warn!("cannot change the multicast filter of {}: {error}", self.name);
                }
            }
            self.macs = macs;
        } else if self.kernel_hears() {
            let unicast = flows.iter().map(|flow| flow.destination).filter(|flow| !flow.ip().is_multicast());
            let mut old = std::mem::take(&mut self.sinks);
            self.sinks = BTreeSet::from_iter(unicast)
                .into_iter()
                .map(|flow| (flow, old.remove(&flow).flatten()))
                .collect();
            self.bind_sinks();
        }
    }

    /// Binding fails while the address is not the kernel's, or another program has the UDP port. The kernel sends no
    /// port-unreachable then either, but both can change, so call this now and then.
    pub(super) fn bind_sinks(&mut self) {
        let unbound = self.sinks.iter_mut().filter(|(_, socket)| socket.is_none());
        unbound.for_each(|(flow, socket)| *socket = UdpSocket::bind(flow).ok());
    }

    /// Drops the frames that were left in the driver's ring when the link fell.
    pub(super) fn discard_unsent(&self) {
        if let Some(Err(error)) = self.sockets.as_ref().map(PacketSockets::discard_unsent) {
            warn!("{} may send packets from before its link fell: {error}", self.name);
        }
    }
}
