//! Measures how far from its due time each packet is launched.
//!
//! A passthrough stream sends each packet a fixed delay after it came from the source port. The stream's second leg is
//! the far end of the cable, so one recording of its inputs has both the due time and the arrival of every packet.

use std::collections::HashMap;
use std::net::SocketAddrV4;
use std::time::Duration;

use engine::Nanos;
use model::Latency;
use serde::Serialize;
use wire::{Rtp, Udp};

use super::signal::Lane;

pub(super) const STREAM: &str = "launch";
/// The recording is kept in memory, and its sequence numbers must not wrap.
pub(super) const MAX_DURATION: Duration = Duration::from_secs(3);
const DELAY: Nanos = 2_000_000;
/// A packet that is due sooner than this after another may have to wait for the cable.
const MIN_GAP: Nanos = 50_000;

/// How far from their due times packets arrived at the far port.
#[derive(Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct LaunchError {
    /// The median time from due to arrival, which includes the cable and both NICs.
    pub offset_ns: i64,
    /// How far the packets were from that median, either way.
    pub error_ns: Latency,
    /// The timed packets that did not arrive, although a later one did.
    pub packets_lost: u64,
}

pub(super) fn stream(number: u8, [from, to]: [&str; 2]) -> String {
    let (flow, on_cable) = (Lane::on_rings(number), Lane::on_cable(number, 0));
    format!(
        "[[stream]]\nname = '{STREAM}'\nmode = 'passthrough'\ndelay = '{DELAY}ns'\nreorder_window = '100ms'\n\
         input = [{{ port = 'source', address = '{flow}' }}, {{ port = '{to}', address = '{on_cable}' }}]\n\
         output = [{{ port = '{from}', address = '{on_cable}', ttl = 1 }}, {{ port = 'sink', address = '{flow}' }}]\n"
    )
}

impl LaunchError {
    /// `source` is the flow that came from the source port. Returns `None` if no packet crossed the cable.
    pub(super) fn of_recording(pcap: &[u8], source: SocketAddrV4) -> Option<Self> {
        let mut reader = capture::Reader::new(pcap).ok()?;
        let (mut due, mut last_due, mut lateness) = (HashMap::new(), 0, Vec::new());
        let mut last_crossed = 0;
        while let Some(record) = reader.next_record().ok()? {
            let frame = record.frame.ok()?;
            let udp = Udp::parse(frame).ok()?;
            let sequence = Rtp::parse(&frame[udp.payload]).ok()?.header.sequence;
            if udp.destination != source {
                if let Some(due) = due.remove(&sequence) {
                    lateness.push(record.time as i64 - due as i64);
                    last_crossed = last_crossed.max(due);
                }
            } else if std::mem::replace(&mut last_due, record.time + DELAY) + MIN_GAP <= record.time + DELAY {
                due.insert(sequence, last_due);
            }
        }
        lateness.sort_unstable();
        let offset_ns = *lateness.get(lateness.len() / 2)?;
        let mut errors = Vec::from_iter(lateness.iter().map(|late| late.abs_diff(offset_ns)));
        let packets_lost = due.values().filter(|&&due| due < last_crossed).count() as u64;
        Some(Self { offset_ns, error_ns: Latency::of_samples(&mut errors)?, packets_lost })
    }
}

#[cfg(test)]
mod tests {
    use wire::{Mac, Route, RtpHeader};

    use super::*;

    #[test]
    fn the_error_is_taken_from_each_packet_s_own_due_time_and_bunched_packets_are_left_out() {
        let (source, mac) = (Lane::on_rings(0), Mac::default());
        let frame = |destination, sequence| {
            let route = Route {
                source_mac: mac,
                destination_mac: mac,
                source,
                destination,
                vlan: None,
                dscp: 0,
                ttl: 1,
            };
            route.frame(&RtpHeader { sequence, ..RtpHeader::default() }.to_bytes())
        };
        // When each packet came from the source port, in µs, and how late it then arrived. One is lost, and
        // the last is bunched.
        let packets = [(1000, 3), (1200, 3), (1700, 1), (1900, 10), (2100, 0), (2300, 3), (2301, 500)];
        let mut file = capture::Writer::new(Vec::new()).unwrap();
        for (sequence, (came, _)) in (0..).zip(packets) {
            file.write(came * 1000, &frame(source, sequence)).unwrap();
        }
        for (sequence, (came, late)) in (0..).zip(packets).filter(|&(sequence, _)| sequence != 4) {
            file.write((came + late) * 1000 + DELAY, &frame(Lane::on_cable(0, 0), sequence)).unwrap();
        }
        let LaunchError { offset_ns, error_ns, packets_lost } =
            LaunchError::of_recording(&file.into_inner(), source).unwrap();
        assert_eq!(
            (offset_ns, error_ns.count, error_ns.p50, error_ns.max, packets_lost),
            (3000, 5, 0, 7000, 1)
        );
    }
}
