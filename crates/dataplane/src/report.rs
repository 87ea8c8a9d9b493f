//! What the gateway has done, as `--report` writes it.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::Sum;
use std::net::SocketAddrV4;

use engine::Status;
use hdrhistogram::Histogram;
use network::rtcp::{FarEnd, Trip};
use serde::Serialize;
use wire::Mac;

#[derive(Clone, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub hugepages: bool,
    pub streams: Vec<StreamReport>,
    pub ports: Vec<PortReport>,
    pub workers: Vec<WorkerReport>,
    pub clock: ClockReport,
    /// From the worker taking up the packet that completed an output packet, to handing that to its port.
    /// Known, like the next two, once the gateway has stopped.
    pub latency_ns: Option<Latency>,
    /// How long after its time each paced packet was sent, or was stamped to be.
    pub pacing_error_ns: Option<Latency>,
    /// The times that a worker took over 10 µs to come round again.
    pub stalls_ns: Option<Latency>,
    /// Buffers that were not back in their pool after the ports closed.
    pub mbufs_leaked: Option<usize>,
}

#[derive(Clone, Serialize)]
pub struct ClockReport {
    pub source: &'static str,
    pub system_tai_offset_is_set: bool,
    /// The time that the gateway goes by, less the system's CLOCK_TAI.
    pub ahead_of_system_ns: i64,
    pub ptp: Option<ptp::Status>,
}

#[derive(Clone, Serialize)]
pub struct StreamReport {
    pub name: String,
    pub core: usize,
    #[serde(flatten)]
    pub status: Status,
    pub outputs: Vec<OutputReport>,
}

#[derive(Clone, Serialize)]
pub struct OutputReport {
    pub port: String,
    pub address: SocketAddrV4,
    /// Packets that the port did not take.
    pub packets_dropped: u64,
    /// Where it sends; none while it may not.
    pub mac: Option<Mac>,
    pub alarm: Option<Alarm>,
    /// With RTCP.
    pub far_end: Option<FarEnd>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Alarm {
    NoArpReply,
    RtcpTimeout,
    MediaTimeout,
    Congestion,
}

impl From<Trip> for Alarm {
    fn from(trip: Trip) -> Self {
        match trip {
            Trip::RtcpTimeout => Self::RtcpTimeout,
            Trip::MediaTimeout => Self::MediaTimeout,
            Trip::Congestion => Self::Congestion,
        }
    }
}

impl fmt::Display for Alarm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NoArpReply => {
                "its next hop does not answer ARP; check the address and `gateway`, or set `mac`"
            }
            Self::RtcpTimeout => "stopped by its circuit breaker: no RTCP report has come for 15 s",
            Self::MediaTimeout => "stopped by its circuit breaker: the receiver reports that nothing arrives",
            Self::Congestion => "stopped by its circuit breaker: the path is congested",
        })
    }
}

#[derive(Clone, Serialize)]
pub struct PortReport {
    pub name: String,
    pub driver: String,
    pub link_up: bool,
    pub link_losses: u64,
    /// How the NIC was told which groups to receive.
    pub multicast_filter: Option<&'static str>,
    /// Inputs that the NIC delivers straight to their workers' queues.
    pub steered_flows: usize,
    pub rx_queues: usize,
    pub tx_queues: usize,
    pub checksum_offload: bool,
    /// "hardware" or "software".
    pub launch_time: &'static str,
    pub rx_timestamps: bool,
    /// The driver's counters of its own pacing.
    pub pacing_xstats: BTreeMap<&'static str, u64>,
    #[serde(flatten)]
    pub counters: PortCounters,
    pub device_missed: u64,
    pub device_no_mbuf: u64,
    pub device_rx_errors: u64,
    pub device_tx_errors: u64,
}

#[derive(Clone, Serialize)]
pub struct WorkerReport {
    pub core: usize,
    pub mbufs: usize,
    pub mbuf_size: usize,
}

macro_rules! port_counters {
    ($($(#[$doc:meta])* $name:ident),+ $(,)?) => {
        #[derive(Clone, Copy, Default, Serialize)]
        pub struct PortCounters {
            $($(#[$doc])* pub $name: u64),+
        }

        impl Sum for PortCounters {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self::default(), |sum, part| Self { $($name: sum.$name + part.$name),+ })
            }
        }
    };
}

port_counters! {
    packets_received,
    packets_sent,
    /// Received by one worker for a stream on another.
    packets_handed_over,
/// Handed to a NIC with launch time after they should have left.
packets_launched_late,
/// ARP, ping, IGMP, RTCP and PTP for the control thread, and those of them that it had no room for.
    packets_control,
    dropped_control_flood,
    /// For an output that is unresolved or stopped, or on a link that is down.
    dropped_no_route,
    dropped_not_ip,
    dropped_ipv6,
    dropped_not_udp,
    dropped_fragment,
    dropped_truncated,
    dropped_malformed,
    dropped_unknown_flow,
    dropped_wrong_source,
    dropped_oversize,
    dropped_no_mbuf,
    dropped_worker_busy,
    dropped_output_full,
}

#[derive(Clone, Copy, Serialize, serde::Deserialize)]
pub struct Latency {
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub p99_9: u64,
    pub max: u64,
}

impl From<&Histogram<u64>> for Latency {
    fn from(histogram: &Histogram<u64>) -> Self {
        Self {
            count: histogram.len(),
            p50: histogram.value_at_quantile(0.5),
            p99: histogram.value_at_quantile(0.99),
            p99_9: histogram.value_at_quantile(0.999),
            max: histogram.max(),
        }
    }
}
