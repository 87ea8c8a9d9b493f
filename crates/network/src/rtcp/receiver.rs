//! Tells the sender of one input how its packets arrive.

use rtcp_types::{Packet, ReceiverReport, ReportBlock};

use super::{Timer, compound, packets, short_time};
use crate::Nanos;

const MOST_LOST: u64 = 0x7F_FFFF;

/// Totals of one leg.
#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    pub ssrc: u32,
    pub packets: u64,
    pub lost: u64,
    /// With its wraps in the upper half.
    pub highest_sequence: u32,
    pub jitter_ticks: u32,
}

pub struct Receiver {
    ssrc: u32,
    cname: String,
    timer: Timer,
    reported: Received,
    /// The last sender report: whose, the middle of its time, and when it came.
    last_report: Option<(u32, u32, Nanos)>,
}

impl Receiver {
    pub fn new(cname: String, now: Nanos) -> Self {
        Self {
            ssrc: fastrand::u32(1..),
            cname,
            timer: Timer::starting(now),
            reported: Received::default(),
            last_report: None,
        }
    }

    /// Returns whether it held a report of the sender with this SSRC.
    pub fn receive(&mut self, datagram: &[u8], sender: u32, now: Nanos) -> bool {
        let mut heard = false;
        for packet in packets(datagram) {
            match packet {
                Packet::Sr(report) if report.ssrc() == sender => {
                    (self.last_report, heard) =
                        (Some((sender, (report.ntp_timestamp() >> 16) as u32, now)), true);
                }
                Packet::Bye(bye) if bye.ssrcs().any(|ssrc| ssrc == sender) => self.last_report = None,
                _ => {}
            }
        }
        heard
    }

    /// A report, if one is due or we are leaving.
    pub fn poll(&mut self, received: &Received, now: Nanos, leaving: bool) -> Option<Vec<u8>> {
        if !self.timer.fires(now) && !leaving {
            return None;
        }
        let before = std::mem::replace(&mut self.reported, *received);
        let (arrived, lost) =
            (received.packets.saturating_sub(before.packets), received.lost.saturating_sub(before.lost));
        let mut report = ReceiverReport::builder(self.ssrc);
        if arrived > 0 {
            let last = self.last_report.filter(|last| last.0 == received.ssrc);
            report = report.add_report_block(
                ReportBlock::builder(received.ssrc)
                    .fraction_lost((lost * 256 / (arrived + lost)) as u8)
                    .cumulative_lost(received.lost.min(MOST_LOST) as u32)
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
