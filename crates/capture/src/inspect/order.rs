//! Orders a flow's packets with the engine's [`Resequencer`], and records what happened to them as findings.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use engine::{Buffer, Datagram, DropCause, InputFormat, Resequenced, Resequencer};
use wire::DraftCount;

use super::captured::{Captured, Follows};
use super::finding::{Findings, Kind};
use crate::clock::Clock;

/// The most packets that one early packet is reported to have overtaken.
const MAX_OVERTAKEN: usize = 8192;

/// A packet while it is being ordered. Its data stays in `datagram` until it is delivered.
struct Pending {
    packet: Captured,
    datagram: Vec<u8>,
    data_len: usize,
}

impl Buffer for Pending {
    fn frame(&self) -> &[u8] {
        &self.datagram
    }

    fn room(&mut self) -> &mut [u8] {
        &mut self.datagram
    }
}

pub(super) struct Order {
    resequencer: Resequencer<Pending>,
    clock: Clock,
    draft_count: DraftCount,
    /// The capture numbers of the latest delivered packets that are not known to be reordered, in rising order.
    in_order: VecDeque<u64>,
    /// The SSRC of the last delivered packet.
    ssrc: u32,
    /// The capture number of the last packet of the sender that the present one took over from.
    other_sender_until: u64,
}

impl Order {
    /// At most `max_held` packets wait behind a hole.
    pub(super) fn new(format: InputFormat, max_held: usize) -> Self {
        Self {
            resequencer: Resequencer::new(format, max_held),
            clock: Clock::default(),
            draft_count: DraftCount::default(),
            in_order: VecDeque::new(),
            ssrc: 0,
            other_sender_until: 0,
        }
    }

    /// Takes a packet without its data, which are the `data_len` bytes after the headers in `datagram`.
    pub(super) fn add(&mut self, packet: Captured, datagram: &[u8], data_len: usize) {
        let arrived = self.clock.tick(packet.time);
        let buffer = Pending { packet, datagram: datagram.to_vec(), data_len };
        // The findings tell senders apart by SSRC alone, so the address is left out.
        let source = Ipv4Addr::UNSPECIFIED;
        self.resequencer.push(Datagram { buffer, payload: 0..datagram.len(), source }, arrived);
    }

    pub(super) fn finish(&mut self) {
        self.resequencer.finish();
    }

    /// Returns the next packet in sequence order, if it need not wait any longer.
    pub(super) fn next(&mut self, findings: &mut Findings) -> Option<Captured> {
        loop {
            match self.resequencer.pop()? {
                Resequenced::Delivered {
                    buffer, extended_sequence, lost_before, follows_restart, ..
                } => {
                    let mut packet = buffer.into_packet();
                    findings.add_if(follows_restart, Kind::Restart, packet.number);
                    self.find_overlap(&packet, findings);
                    if follows_restart || self.in_order.is_empty() {
                        packet.follows = Follows::Nothing;
                        self.in_order.clear();
                    } else if lost_before > 0 {
                        packet.follows = Follows::Loss;
                        findings.add_many(Kind::Lost, packet.number, lost_before);
                    }
                    self.find_reordered(packet.number, findings);
                    if let Some(draft) = &packet.draft {
                        self.draft_count.count(
                            draft,
                            packet.rtp.timestamp,
                            extended_sequence,
                            &mut packet.header,
                        );
                    }
                    return Some(packet);
                }
                Resequenced::Dropped(pending, cause) => {
                    let kind = match cause {
                        DropCause::Duplicate => Kind::Duplicate,
                        DropCause::OtherSender => Kind::OtherSender,
                        _ => Kind::Stray,
                    };
                    findings.add(kind, pending.packet.number);
                }
                _ => {}
            }
        }
    }

    /// Reports a packet that was captured while the sender before its own was still sending. Such a packet has waited
    /// on probation, and is delivered only because no wait is timed here.
    fn find_overlap(&mut self, packet: &Captured, findings: &mut Findings) {
        if std::mem::replace(&mut self.ssrc, packet.rtp.ssrc) != packet.rtp.ssrc {
            self.other_sender_until = self.in_order.back().copied().unwrap_or(0);
        }
        findings.add_if(packet.number < self.other_sender_until, Kind::OtherSender, packet.number);
    }

    /// Reports the packets that were sent before packet `number` and captured after it.
    fn find_reordered(&mut self, number: u64, findings: &mut Findings) {
        while let Some(&late) = self.in_order.back().filter(|&&earlier| earlier > number) {
            findings.add(Kind::Reordered, late);
            self.in_order.pop_back();
        }
        if self.in_order.len() == MAX_OVERTAKEN {
            self.in_order.pop_front();
        }
        self.in_order.push_back(number);
    }
}

impl Pending {
    fn into_packet(self) -> Captured {
        let Self { packet, datagram: mut data, data_len } = self;
        data.drain(..packet.headers.min(data.len()));
        data.truncate(data_len);
        Captured { data, ..packet }
    }
}
