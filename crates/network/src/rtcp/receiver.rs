//! Tells the sender of one input how its packets arrive.

use rtcp_types::{Packet, ReceiverReport, ReportBlock};

use super::{Timer, compound, packets, short_time};
use crate::Nanos;

/// The cumulative loss is a signed 24-bit field (RFC 3550, section 6.4.1).
const MAX_CUMULATIVE_LOST: u64 = 0x7F_FFFF;

/// The running totals of one input leg, from which report blocks are made (RFC 3550, section 6.4.1).
#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    /// The SSRC of the sender that is reported on.
    pub ssrc: u32,
    /// The number of packets that have arrived.
    pub packets: u64,
    /// The number of packets that were expected and have not arrived.
    pub lost: u64,
    /// The highest sequence number received, with the count of its wraps in the upper 16 bits.
    pub highest_sequence: u32,
    /// The interarrival jitter, in ticks of the RTP clock.
    pub jitter_ticks: u32,
}

/// The RTCP state of one input leg, which sends receiver reports (RFC 3550, section 6.4.2).
pub struct Receiver {
    ssrc: u32,
    cname: String,
    timer: Timer,
    reported: Received,
    /// The last sender report's SSRC, the middle 32 bits of its NTP timestamp, and its time of arrival.
    last_report: Option<(u32, u32, Nanos)>,
    /// Whether any report of the sender's has come since this receiver last reported.
    has_heard_sender: bool,
}

impl Receiver {
    /// Creates a receiver with a random SSRC and the canonical name `cname`.
    pub fn new(cname: String, now: Nanos) -> Self {
        Self {
            ssrc: fastrand::u32(1..),
            cname,
            timer: Timer::starting(now),
            reported: Received::default(),
            last_report: None,
            has_heard_sender: false,
        }
    }

    /// Changes the receiver's own SSRC, which SRTCP must choose.
    pub fn set_ssrc(&mut self, ssrc: u32) {
        self.ssrc = ssrc;
    }

    /// Reads an RTCP datagram. Returns whether it held a sender report from the SSRC `sender`.
    pub fn receive(&mut self, datagram: &[u8], sender: u32, now: Nanos) -> bool {
        let mut heard = false;
        for packet in packets(datagram) {
            match packet {
                Packet::Sr(report) if report.ssrc() == sender => {
                    self.last_report = Some((sender, (report.ntp_timestamp() >> 16) as u32, now));
                    (self.has_heard_sender, heard) = (true, true);
                }
                Packet::Rr(report) if report.ssrc() == sender => self.has_heard_sender = true,
                Packet::Bye(bye) if bye.ssrcs().any(|ssrc| ssrc == sender) => {
                    (self.last_report, self.has_heard_sender) = (None, false);
                }
                _ => {}
            }
        }
        heard
    }

    /// Returns a compound packet if a report is due. If `leaving`, it returns one at once, with a BYE.
    pub fn poll(&mut self, received: &Received, now: Nanos, leaving: bool) -> Option<Vec<u8>> {
        if !self.timer.fires(now) && !leaving {
            return None;
        }
        let before = std::mem::replace(&mut self.reported, *received);
        let (arrived, lost) =
            (received.packets.saturating_sub(before.packets), received.lost.saturating_sub(before.lost));
        let mut report = ReceiverReport::builder(self.ssrc);
        // A sender that a circuit breaker has stopped resumes only when a block shows that it can be heard.
        if std::mem::take(&mut self.has_heard_sender) || arrived > 0 {
            let last = self.last_report.filter(|last| last.0 == received.ssrc);
            report = report.add_report_block(
                ReportBlock::builder(received.ssrc)
                    .fraction_lost((lost * 256 / (arrived + lost).max(1)).min(255) as u8)
                    .cumulative_lost(received.lost.min(MAX_CUMULATIVE_LOST) as u32)
                    .extended_sequence_number(received.highest_sequence)
                    .interarrival_jitter(received.jitter_ticks)
                    .last_sender_report_timestamp(last.map_or(0, |last| last.1))
                    .delay_since_last_sender_report_timestamp(
                        last.map_or(0, |last| short_time(now.saturating_sub(last.2))),
                    ),
            );
        }
        compound(report, self.ssrc, &self.cname, leaving)
    }
}
