//! What the gateway has done, as `--report` writes it.

use std::iter::Sum;
use std::net::SocketAddrV4;

use engine::Status;
use hdrhistogram::Histogram;
use serde::Serialize;

#[derive(Clone, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub hugepages: bool,
    pub streams: Vec<StreamReport>,
    pub ports: Vec<PortReport>,
    pub workers: Vec<WorkerReport>,
    /// Known once the gateway has stopped.
    pub latency_ns: Option<Latency>,
    /// Buffers that were not back in their pool after the ports closed.
    pub mbufs_leaked: Option<usize>,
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
}

#[derive(Clone, Serialize)]
pub struct PortReport {
    pub name: String,
    pub driver: String,
    pub rx_queues: usize,
    pub tx_queues: usize,
    pub checksum_offload: bool,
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

/// From the worker taking up the packet that completed an output packet, to handing that to its port.
#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub packets: u64,
    pub p50: u64,
    pub p99: u64,
    pub p99_9: u64,
    pub max: u64,
}

impl From<&Histogram<u64>> for Latency {
    fn from(histogram: &Histogram<u64>) -> Self {
        Self {
            packets: histogram.len(),
            p50: histogram.value_at_quantile(0.5),
            p99: histogram.value_at_quantile(0.99),
            p99_9: histogram.value_at_quantile(0.999),
            max: histogram.max(),
        }
    }
}
