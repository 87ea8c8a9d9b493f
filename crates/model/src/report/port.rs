//! What a port reports.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::net::Ipv4Addr;

use schemars::JsonSchema;
use serde::Serialize;
use wire::Mac;

/// The state of one port.
#[derive(Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct PortReport {
    /// The port's name in the configuration.
    pub name: String,
    /// Its DPDK driver, such as `net_ice`.
    pub driver: String,
    /// The version of the NIC's firmware, if its driver tells it.
    pub firmware: Option<String>,
    /// Its MAC address.
    #[schemars(with = "String")]
    pub mac: Mac,
    /// The IP address that it sends from.
    pub address: Ipv4Addr,
    /// Whether its link is up.
    pub link_up: bool,
    /// The speed of a NIC's link in Mb/s, while the link is up and the driver knows it.
    pub link_speed_mbps: Option<u32>,
    /// How many times its link has gone down.
    pub link_losses: u64,
    /// How the NIC was told which multicast groups to receive.
    pub multicast_filter: Option<&'static str>,
    /// The inputs that the NIC delivers straight to their workers' queues.
    pub steered_flows: usize,
    /// The RX queues in use.
    pub rx_queues: usize,
    /// The TX queues in use.
    pub tx_queues: usize,
    /// Whether the NIC computes the checksums of outgoing packets.
    pub checksum_offload: bool,
    /// Whether it sends chains of buffers, so that a stream's outputs can share one copy of each payload.
    pub gather: bool,
    /// What times the departures: `hardware` or `software`.
    pub launch_time: &'static str,
    /// Whether the NIC times the departure of each packet.
    #[serde(skip)]
    pub hardware_launch_time: bool,
    /// Whether the NIC stamps the arrival of each packet.
    pub rx_timestamps: bool,
    /// The driver's counters of its own pacing.
    pub pacing_xstats: BTreeMap<&'static str, u64>,
    /// What the workers have counted on it.
    #[serde(flatten)]
    pub counters: PortCounters,
    /// Packets that the device dropped because an RX queue was full.
    pub device_missed: u64,
    /// Times that the driver found no buffer to receive into.
    pub device_no_mbuf: u64,
    /// Packets that the device received with errors.
    pub device_rx_errors: u64,
    /// Packets that the device failed to send.
    pub device_tx_errors: u64,
}

impl PortReport {
    /// The report of a port that has just started, with one queue each way.
    pub fn new(name: &str, driver: &str, mac: Mac, address: Ipv4Addr, hardware_launch_time: bool) -> Self {
        Self {
            name: name.into(),
            driver: driver.into(),
            firmware: None,
            mac,
            address,
            link_up: true,
            link_speed_mbps: None,
            link_losses: 0,
            multicast_filter: None,
            steered_flows: 0,
            rx_queues: 1,
            tx_queues: 1,
            checksum_offload: false,
            gather: false,
            launch_time: if hardware_launch_time { "hardware" } else { "software" },
            hardware_launch_time,
            rx_timestamps: false,
            pacing_xstats: BTreeMap::new(),
            counters: PortCounters::default(),
            device_missed: 0,
            device_no_mbuf: 0,
            device_rx_errors: 0,
            device_tx_errors: 0,
        }
    }
}

macro_rules! port_counters {
    (
        totals { $(#[doc = $total_help:literal] $total:ident,)+ }
        drops { $(#[doc = $drop_help:literal] $drop:ident = $reason:literal,)+ }
    ) => {
        /// What the workers count on a port.
        #[derive(Clone, Copy, Default, Serialize, JsonSchema)]
        pub struct PortCounters {
            $(#[doc = $total_help] pub $total: u64,)+
            $(#[doc = $drop_help] pub $drop: u64,)+
        }

        impl PortCounters {
            /// Each counter's name and value.
            pub fn each(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($total), self.$total),)+ $((stringify!($drop), self.$drop),)+].into_iter()
            }

            /// The name, meaning and value of each counter that does not count drops.
            pub fn totals(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
                [$((stringify!($total), $total_help.trim_ascii(), self.$total),)+].into_iter()
            }

            /// Each reason for dropping a packet, and its count.
            pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$(($reason, self.$drop),)+].into_iter()
            }
        }

        impl Sum for PortCounters {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self::default(), |sum, part| Self {
                    $($total: sum.$total + part.$total,)+
                    $($drop: sum.$drop + part.$drop,)+
                })
            }
        }
    };
}

port_counters! {
    totals {
        /// Frames received
        packets_received,
        /// Frames sent
        packets_sent,
        /// Packets that one worker received for a stream on another
        packets_handed_over,
        /// Packets handed to a NIC with launch time after they should have left
        packets_launched_late,
        /// ARP, ping, IGMP, RTCP and PTP packets received for the control thread
        packets_control,
    }
    drops {
        /// Control packets that the control thread had no room for
        dropped_control_flood = "control_flood",
        /// Packets for an output that is unresolved or stopped, or on a link that is down
        dropped_no_route = "no_route",
        /// Frames that are not IP
        dropped_not_ip = "not_ip",
        /// IPv6 packets
        dropped_ipv6 = "ipv6",
        /// IPv4 packets that are not UDP
        dropped_not_udp = "not_udp",
        /// IPv4 fragments
        dropped_fragment = "fragment",
        /// Frames that are shorter than their headers say
        dropped_truncated = "truncated",
        /// Frames whose IPv4 or UDP header is invalid
        dropped_malformed = "malformed",
        /// Datagrams to an address that no input has
        dropped_unknown_flow = "unknown_flow",
        /// Datagrams from another sender than the input's `source`
        dropped_wrong_source = "wrong_source",
        /// Frames that are too long for any buffer
        dropped_oversize = "oversize",
        /// Packets for which no buffer was free
        dropped_no_mbuf = "no_mbuf",
        /// Packets that did not fit in the queue to another worker
        dropped_worker_busy = "worker_busy",
        /// Packets that a full or dead port did not take
        dropped_output_full = "output_full",
    }
}
