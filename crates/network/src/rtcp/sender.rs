//! Sends the sender reports of one output, and reads its receivers' reports.

use std::collections::VecDeque;

use rtcp_types::{Packet, ReceiverReport, ReportBlock, SenderReport};
use serde::Serialize;

use super::breaker::{Breaker, Feedback};
use super::{Timer, Trip, compound, packets};
use crate::{Nanos, SECOND};

/// NTP timestamps count from 1900 (RFC 3550, section 4).
const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;
const REPORT_HISTORY: usize = 8;
const CLOCK_RATES: [u64; 7] = [90_000, 48_000, 96_000, 44_100, 32_000, 16_000, 8000];

/// The running totals of one output, from which sender reports are made (RFC 3550, section 6.4.1).
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    /// The SSRC in the output's RTP packets.
    pub ssrc: u32,
    /// The number of RTP packets sent.
    pub packets: u64,
    /// The number of bytes sent, without RTP headers or padding.
    pub payload_bytes: u64,
    /// A recent RTP timestamp, and the time that it stands for.
    pub timestamp: (u32, Nanos),
}

/// What the latest receiver report said about an output (RFC 3550, section 6.4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct FarEnd {
    /// The number of reports on this output that have arrived.
    pub reports: u64,
    /// The fraction of packets lost since the previous report, from 0 to 1.
    pub fraction_lost: f64,
    /// The total of packets lost. Duplicates can make it negative.
    pub packets_lost: i32,
    /// The interarrival jitter, in ticks of the RTP clock.
    pub jitter_ticks: u32,
    /// The latest round-trip time in nanoseconds, once a receiver has answered a sender report.
    pub round_trip_ns: Option<u64>,
    /// Whether the receiver has sent a BYE since that report.
    pub said_bye: bool,
    #[serde(skip)]
    ssrc: u32,
}

/// The RTCP state of one output, which sends sender reports and may have a circuit breaker.
pub struct Sender {
    cname: String,
    timer: Timer,
    sent: Sent,
    reported: Sent,
    /// The rate of the RTP clock in hertz. It is measured from the timestamps, since a passthrough stream may
    /// have any.
    clock_rate: u64,
    /// For each recent report, the middle 32 bits of its NTP timestamp and when it was sent.
    reports: VecDeque<(u32, Nanos)>,
    far_end: Option<FarEnd>,
    breaker: Option<Breaker>,
}

impl Sender {
    /// Creates a sender with the canonical name `cname`. `circuit_breaker` turns on the breakers of RFC 8083.
    pub fn new(cname: String, circuit_breaker: bool, now: Nanos) -> Self {
        Self {
            cname,
            timer: Timer::starting(now),
            sent: Sent::default(),
            reported: Sent::default(),
            clock_rate: CLOCK_RATES[0],
            reports: VecDeque::new(),
            far_end: None,
            breaker: circuit_breaker.then(|| Breaker::new(now)),
        }
    }

    /// The latest receiver report, or `None` until one has arrived.
    pub fn far_end(&self) -> Option<FarEnd> {
        self.far_end
    }

    /// The circuit breaker that has tripped, if any has. The caller must then stop the output.
    pub fn trip(&self) -> Option<Trip> {
        self.breaker.as_ref()?.trip
    }

    /// Reads an RTCP datagram from a receiver. Anything that is not valid RTCP is ignored.
    pub fn receive(&mut self, datagram: &[u8], now: Nanos) {
        for packet in packets(datagram) {
            match packet {
                Packet::Rr(report) => self.handle_report(report.ssrc(), report.report_blocks(), now),
                Packet::Sr(report) => self.handle_report(report.ssrc(), report.report_blocks(), now),
                Packet::Bye(bye) => {
                    self.far_end
                        .iter_mut()
                        .for_each(|far| far.said_bye |= bye.ssrcs().any(|ssrc| ssrc == far.ssrc));
                }
                _ => {}
            }
        }
    }

    fn handle_report<'a>(
        &mut self,
        from: u32,
        mut blocks: impl Iterator<Item = ReportBlock<'a>>,
        now: Nanos,
    ) {
        // A report without a block for this output does not show that anything reaches the receiver.
        let Some(block) = blocks.find(|block| block.ssrc() == self.sent.ssrc) else { return };
        // The round trip is the arrival time less LSR and DLSR (RFC 3550, section 6.4.1).
        let answered = self.reports.iter().find(|report| report.0 == block.last_sender_report_timestamp());
        let held = (u64::from(block.delay_since_last_sender_report_timestamp()) * SECOND) >> 16;
        let round_trip = answered.map(|report| now.saturating_sub(report.1 + held));
        let (before, fraction_lost) =
            (self.far_end.unwrap_or_default(), f64::from(block.fraction_lost()) / 256.0);
        self.far_end = Some(FarEnd {
            reports: before.reports + 1,
            fraction_lost,
            packets_lost: (block.cumulative_lost() << 8) as i32 >> 8,
            jitter_ticks: block.interarrival_jitter(),
            round_trip_ns: round_trip.or(before.round_trip_ns),
            said_bye: false,
            ssrc: from,
        });
        if let Some(breaker) = &mut self.breaker {
            let highest_sequence = block.extended_sequence_number();
            breaker.handle_report(
                Feedback { time: now, highest_sequence, fraction_lost, packets_sent: self.sent.packets },
                round_trip,
            );
        }
    }

    /// Returns a compound packet if a report is due. If `leaving`, it returns one at once, with a BYE. There
    /// is no report before the first RTP packet. `wall_clock` is in nanoseconds since 1970.
    pub fn poll(&mut self, sent: &Sent, now: Nanos, wall_clock: u64, leaving: bool) -> Option<Vec<u8>> {
        let moved = std::mem::replace(&mut self.sent, *sent).packets != sent.packets;
        self.breaker.iter_mut().for_each(|breaker| breaker.check_timeout(moved, now));
        if sent.packets == 0 || !self.timer.fires(now) && !leaving {
            return None;
        }
        let before = std::mem::replace(&mut self.reported, *sent);
        // A participant that has sent no data lately sends a receiver report (RFC 3550, section 6.4).
        if before.packets == sent.packets || self.trip().is_some() {
            return compound(ReceiverReport::builder(sent.ssrc), sent.ssrc, &self.cname, leaving);
        }
        let (timestamp, time) = sent.timestamp;
        if before.packets > 0 && time > before.timestamp.1 + SECOND {
            let measured =
                u64::from(timestamp.wrapping_sub(before.timestamp.0)) * SECOND / (time - before.timestamp.1);
            self.clock_rate = CLOCK_RATES
                .into_iter()
                .find(|rate| rate.abs_diff(measured) < rate / 50)
                .unwrap_or(self.clock_rate);
        }
        let since = now.wrapping_sub(time) as i64 / 1000 * self.clock_rate as i64 / 1_000_000;
        let ntp = (wall_clock / SECOND + SECONDS_FROM_1900_TO_1970) << 32
            | (((wall_clock % SECOND) << 32) / SECOND);
        self.reports.truncate(REPORT_HISTORY);
        self.reports.push_front(((ntp >> 16) as u32, now));
        let report = SenderReport::builder(sent.ssrc)
            .ntp_timestamp(ntp)
            .rtp_timestamp(timestamp.wrapping_add(since as u32))
            .packet_count(sent.packets as u32)
            .octet_count(sent.payload_bytes as u32);
        compound(report, sent.ssrc, &self.cname, leaving)
    }
}
