//! What the gateway has done, as `--report` writes it.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use engine::{Counters, Mode, Status};
use hdrhistogram::Histogram;
use network::rtcp::FarEnd;
use serde::{Serialize, Serializer};
use wire::Mac;

use crate::{Alarm, RaisedAlarm, Trouble};

#[derive(Clone, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub hugepages: bool,
    pub alarms: Vec<RaisedAlarm>,
    pub streams: Vec<StreamReport>,
    pub ports: Vec<PortReport>,
    pub workers: Vec<WorkerReport>,
    pub clock: ClockReport,
    /// From the worker taking up the packet that completed an output packet, to handing that to its port.
    /// Since the start, like the next two, and known after the first second.
    pub latency_ns: Option<Latency>,
    /// How long after its time each paced packet was sent, or was stamped to be.
    pub pacing_error_ns: Option<Latency>,
    /// The times that a worker took over 10 µs to come round again.
    pub stalls_ns: Option<Latency>,
    /// Buffers that were not back in their pool after the ports closed.
    pub mbufs_leaked: Option<usize>,
}

impl Report {
    pub fn stream(&self, name: &str) -> Option<&StreamReport> {
        self.streams.iter().find(|stream| stream.name == name)
    }
}

#[derive(Clone, Serialize)]
#[non_exhaustive]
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
    pub mode: Mode,
    pub inputs: Vec<InputReport>,
    pub outputs: Vec<OutputReport>,
    pub rates: Rates,
    /// Over the last second, from a sample of its packets.
    pub latency_ns: Option<Latency>,
    pub alarms: Vec<Trouble>,
    #[serde(serialize_with = "as_written")]
    pub config: Arc<config::Stream>,
    /// Of its first output, or of its first two as a pair.
    #[serde(skip)]
    pub description: Option<Arc<OutputDescription>>,
}

fn as_written<S: Serializer>(stream: &config::Stream, serializer: S) -> Result<S::Ok, S::Error> {
    stream.table.serialize(serializer)
}

#[non_exhaustive]
pub struct OutputDescription {
    pub description: sdp::Description,
    pub basis: Basis,
}

/// What a description of an output is made from.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Basis {
    Payload,
    InputSdp,
    Presumption,
}

/// A second, over about the last one. Bits are those of JPEG XS.
#[derive(Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Rates {
    pub bits_in: f64,
    pub bits_out: f64,
    pub packets_in: f64,
    pub packets_out: f64,
    pub packets_lost: f64,
}

impl Rates {
    pub(crate) fn between(before: &Counters, after: &Counters, seconds: f64) -> Self {
        let rate = |count: fn(&Counters) -> u64| count(after).saturating_sub(count(before)) as f64 / seconds;
        Self {
            bits_in: 8.0 * rate(|counters| counters.bytes_in),
            bits_out: 8.0 * rate(|counters| counters.bytes_out),
            packets_in: rate(|counters| counters.packets_in),
            packets_out: rate(|counters| counters.packets_out),
            packets_lost: rate(|counters| counters.packets_lost),
        }
    }
}

#[derive(Clone, Serialize)]
#[non_exhaustive]
pub struct InputReport {
    pub port: String,
    pub address: SocketAddrV4,
    pub source: Option<Ipv4Addr>,
    pub enabled: bool,
}

impl From<&config::Input> for InputReport {
    fn from(input: &config::Input) -> Self {
        Self {
            port: input.port.clone(),
            address: input.address.0,
            source: input.source,
            enabled: input.enabled,
        }
    }
}

#[derive(Clone, Serialize)]
#[non_exhaustive]
pub struct OutputReport {
    pub port: String,
    pub address: SocketAddrV4,
    pub enabled: bool,
    /// Packets that the port did not take.
    pub packets_dropped: u64,
    /// Where it sends; none while it may not.
    pub mac: Option<Mac>,
    pub alarm: Option<Alarm>,
    /// With RTCP.
    pub far_end: Option<FarEnd>,
}

impl OutputReport {
    pub(crate) fn new(output: &config::Output, mac: Option<Mac>) -> Self {
        let (port, address, enabled) = (output.port.clone(), output.address.0, output.enabled);
        Self { port, address, enabled, packets_dropped: 0, mac, alarm: None, far_end: None }
    }
}

#[derive(Clone, Serialize)]
pub struct PortReport {
    pub name: String,
    pub driver: String,
    pub mac: Mac,
    /// What it sends from.
    pub address: Ipv4Addr,
    pub link_up: bool,
    pub link_losses: u64,
    /// How the NIC was told which groups to receive.
    pub(crate) multicast_filter: Option<&'static str>,
    /// Inputs that the NIC delivers straight to their workers' queues.
    pub(crate) steered_flows: usize,
    pub rx_queues: usize,
    pub tx_queues: usize,
    pub checksum_offload: bool,
    /// "hardware" or "software".
    pub launch_time: &'static str,
    pub(crate) rx_timestamps: bool,
    /// The driver's counters of its own pacing.
    pub(crate) pacing_xstats: BTreeMap<&'static str, u64>,
    #[serde(flatten)]
    pub counters: PortCounters,
    pub device_missed: u64,
    pub device_no_mbuf: u64,
    pub device_rx_errors: u64,
    pub device_tx_errors: u64,
}

#[derive(Clone, Default, Serialize)]
pub struct WorkerReport {
    pub core: usize,
    pub mbufs: usize,
    pub(crate) mbuf_size: usize,
    pub mbufs_in_use: usize,
    /// A worker always polls, so this is the share of the last second that it spent moving packets.
    pub busy: f64,
    pub busy_seconds: f64,
    pub stalled: bool,
    /// Packets that were under way to a stream when it was removed, or given other inputs.
    pub dropped_no_stream: u64,
    /// As in [`Report`], but over the last second.
    pub latency_ns: Option<Latency>,
    pub pacing_error_ns: Option<Latency>,
    pub stalls_ns: Option<Latency>,
}

macro_rules! port_counters {
    ($($(#[$doc:meta])* $name:ident),+ $(,)?) => {
        #[derive(Clone, Copy, Default, Serialize)]
        pub struct PortCounters {
            $($(#[$doc])* pub $name: u64),+
        }

        impl PortCounters {
            /// Each counter's name and value.
            pub fn each(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($name), self.$name)),+].into_iter()
            }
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
#[non_exhaustive]
pub struct Latency {
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub p99_9: u64,
    pub max: u64,
}

impl Latency {
    pub(crate) fn of_samples(samples: &mut [u64]) -> Option<Self> {
        samples.sort_unstable();
        let (max, count) = (*samples.last()?, samples.len());
        let [p50, p99, p99_9] = [500, 990, 999].map(|thousandths| samples[count * thousandths / 1000]);
        Some(Self { count: count as u64, p50, p99, p99_9, max })
    }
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
