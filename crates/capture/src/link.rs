//! Reads a recorded link that is protected. It opens SRTP, and tells parity and resends from the media.

use std::net::SocketAddrV4;

use engine::{Fec, FlowProtection, Nanos};
use serde::Serialize;
use srtp::{Keys, Receiver};
use wire::{FecFormat, Parity, RTP_HEADER, Route, Rtp, RtpHeader, Udp};

use crate::read::SECOND;

/// A resend is no older than this many ticks, which is two seconds of video.
const MAX_RESEND_AGE: u32 = 180_000;
/// It takes this many packets to tell SRTP from other RTP without its key.
const MIN_EVIDENCE: u64 = 8;

/// What a packet turns out to be, given the keys.
pub(crate) enum Opened<'a> {
    /// There is no key, or the packet is not RTP.
    Untouched,
    NotAuthentic,
    /// The frame in the clear, and whether it had the mark of a resend.
    Authentic(&'a [u8], bool),
}

/// Opens each packet by itself. Unlike the gateway it lets replays through, so that they show as duplicates.
pub(crate) struct Opener {
    receiver: Option<Receiver>,
    /// The receiver's clock. It runs so fast that the search for a rollover counter is never put off.
    clock: Nanos,
    frame: Vec<u8>,
}

impl Opener {
    pub(crate) fn new(keys: Option<&Keys>) -> Self {
        Self {
            receiver: keys.map(|keys| Receiver::new([Some(keys.clone()), None])),
            clock: 0,
            frame: Vec::new(),
        }
    }

    pub(crate) fn open(&mut self, frame: &[u8], udp: &Udp) -> Opened<'_> {
        let sealed = &frame[udp.payload.clone()];
        let is_rtp = sealed.len() >= RTP_HEADER && sealed[0] >> 6 == 2 && !(192..224).contains(&sealed[1]);
        let Some(receiver) = self.receiver.as_mut().filter(|_| is_rtp) else { return Opened::Untouched };
        for is_resend in [false, true].into_iter().take(1 + usize::from(sealed[RTP_HEADER - 1] & 1)) {
            let mut packet = sealed.to_vec();
            packet[RTP_HEADER - 1] ^= u8::from(is_resend);
            self.clock += SECOND;
            if let Ok(length) = receiver.open_repair(0, &mut packet, self.clock) {
                self.frame = route_of(udp).frame(&packet[..length]);
                return Opened::Authentic(&self.frame, is_resend);
            }
        }
        Opened::NotAuthentic
    }

    /// The frame as its sender had it before protecting it, unless it is not authentic.
    pub(crate) fn unprotect<'a>(
        &'a mut self,
        frame: &'a [u8],
        udp: &Udp,
        flow: &FlowProtection,
    ) -> Option<&'a [u8]> {
        let packet = &frame[udp.payload.clone()];
        if flow.keys.is_some() {
            return if let Opened::Authentic(frame, _) = self.open(frame, udp) { Some(frame) } else { None };
        } else if flow.rist && Rtp::parse(packet).is_ok_and(|rtp| rtp.header.ssrc % 2 == 1) {
            let mut packet = packet.to_vec();
            packet[RTP_HEADER - 1] &= !1;
            self.frame = route_of(udp).frame(&packet);
            return Some(&self.frame);
        }
        Some(frame)
    }
}

/// What the packets to one destination show of its protection.
#[derive(Default)]
pub(crate) struct Signs {
    datagrams: u64,
    pub(crate) authentic: u64,
    pub(crate) not_authentic: u64,
    /// Packets with an even SSRC, and the furthest of them.
    originals: (u64, Option<RtpHeader>),
    pub(crate) resends: u64,
    /// Packets with an odd SSRC that are no resends.
    other_odd: u64,
    /// For each of [`FecFormat::ALL`]: the packets that read as its parity, and the latest.
    parity: [(u64, Option<Parity>); 2],
    /// The packet before, and the first two bits of its payload.
    previous: Option<(RtpHeader, u8)>,
    /// The packets that continue the picture of the packet before, and those of them in which the two bits differ.
    successors: [u64; 2],
}

impl Signs {
    /// Takes a datagram that no key has opened. Returns whether it may be a resend.
    pub(crate) fn add(&mut self, datagram: &[u8]) -> bool {
        self.datagrams += 1;
        for (&format, (count, latest)) in FecFormat::ALL.iter().zip(&mut self.parity) {
            Parity::parse(format, datagram).inspect(|it| (*count, *latest) = (*count + 1, Some(it.0)));
        }
        let Ok(Rtp { header, payload, .. }) = Rtp::parse(datagram) else { return false };
        // T and K never change within a picture. Encrypted, they change in three packets of four.
        let bits = datagram[payload].first().map(|byte| byte >> 6);
        if let Some(((before, old), new)) = self.previous.zip(bits)
            && (before.sequence.wrapping_add(1), before.timestamp) == (header.sequence, header.timestamp)
        {
            self.successors = [self.successors[0] + 1, self.successors[1] + u64::from(old != new)];
        }
        self.previous = bits.map(|bits| (header, bits));

        let is_behind = |furthest: RtpHeader| {
            furthest.ssrc == header.ssrc & !1
                && furthest.sequence.wrapping_sub(header.sequence) < 1 << 15
                && furthest.timestamp.wrapping_sub(header.timestamp) <= MAX_RESEND_AGE
        };
        let is_behind = self.originals.1.is_some_and(is_behind);
        match header.ssrc % 2 {
            0 => {
                self.originals =
                    (self.originals.0 + 1, self.originals.1.filter(|_| is_behind).or(Some(header)))
            }
            _ if is_behind => self.resends += 1,
            _ => self.other_odd += 1,
        }
        is_behind && header.ssrc % 2 == 1
    }

    /// A second sender may have the next SSRC by chance, but its packets are not mostly old ones.
    fn has_resends(&self) -> bool {
        self.resends > self.other_odd * 4 && (self.authentic > 0 || self.resends * 4 <= self.originals.0 * 3)
    }

    /// Whether the packets seem to be video in SRTP that no key has opened.
    pub(crate) fn is_locked(&self) -> bool {
        let [successors, changes] = self.successors;
        self.authentic == 0
            && successors >= MIN_EVIDENCE
            && changes * 2 > successors
            && self.parity().is_none()
    }

    /// The format and the latest headers, if nearly all the packets are parity.
    pub(crate) fn parity(&self) -> Option<(FecFormat, Parity)> {
        let (&format, (count, latest)) = FecFormat::ALL.iter().zip(self.parity).max_by_key(|it| it.1.0)?;
        Some((format, latest?)).filter(|_| count * 10 >= self.datagrams * 9)
    }
}

/// The parity that a capture has for a flow.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ParityReport {
    /// The standard that it follows: `2022-5` or `2022-1`.
    pub format: &'static str,
    /// The columns of its matrix.
    pub columns: u16,
    /// The rows of its matrix.
    pub rows: u16,
    /// The number of its column packets.
    pub column_packets: u64,
    /// The number of its row packets.
    pub row_packets: u64,
}

/// How a flow in a capture is protected.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LinkReport {
    /// The destination of the flow's media.
    pub destination: SocketAddrV4,
    /// `decrypted` if the key has opened its SRTP, and `encrypted` if it seems to be SRTP that no key has opened.
    pub srtp: Option<&'static str>,
    /// The number of its packets that a key which opened others has not sealed.
    pub packets_not_authentic: u64,
    /// The number of its packets that are RIST's resends.
    pub resends: u64,
    /// Its parity, if it has any.
    pub parity: Option<ParityReport>,
    #[serde(skip)]
    pub(crate) protection: FlowProtection,
}

impl LinkReport {
    /// Describes the flow to `destination`, unless it has no protection. `signs_at` gives the signs of any destination.
    pub(crate) fn of<'a>(
        destination: SocketAddrV4,
        keys: Option<&Keys>,
        signs_at: impl Fn(SocketAddrV4) -> Option<&'a Signs>,
    ) -> Option<Self> {
        let (own, mut protection) = (signs_at(destination)?, FlowProtection::default());
        let [columns, rows] = parity_flows(destination).map(|flow| {
            let signs = signs_at(flow?)?;
            signs.parity().map(|(format, latest)| (format, latest, signs.datagrams))
        });
        let parity = columns.map(|(format, latest, column_packets)| {
            protection.fec =
                Some(Fec::new(format, latest.offset, latest.count, false).unwrap_or(Fec::usual(format)));
            let row_packets =
                rows.filter(|rows| (rows.0, rows.1.offset) == (format, 1)).map_or(0, |rows| rows.2);
            ParityReport {
                format: format.name(),
                columns: latest.offset,
                rows: latest.count,
                column_packets,
                row_packets,
            }
        });
        (protection.rist, protection.keys) = (own.has_resends(), keys.filter(|_| own.authentic > 0).cloned());
        let srtp = protection.keys.as_ref().map(|_| "decrypted").or(own.is_locked().then_some("encrypted"));
        (protection.is_on() || srtp.is_some()).then(|| Self {
            destination,
            srtp,
            packets_not_authentic: if own.authentic > 0 { own.not_authentic } else { 0 },
            resends: if protection.rist { own.resends } else { 0 },
            parity,
            protection,
        })
    }

    /// The destinations of the parity that the capture has.
    pub(crate) fn parity_flows(&self) -> impl Iterator<Item = SocketAddrV4> {
        let found = self.parity.as_ref().map_or(0, |parity| 1 + usize::from(parity.row_packets > 0));
        parity_flows(self.destination).into_iter().flatten().take(found)
    }
}

/// Where the parity of the columns and of the rows goes.
pub(crate) fn parity_flows(media: SocketAddrV4) -> [Option<SocketAddrV4>; 2] {
    [2, 4].map(|offset| Some(SocketAddrV4::new(*media.ip(), media.port().checked_add(offset)?)))
}

pub(crate) fn route_of(udp: &Udp) -> Route {
    let Udp { source, destination, source_mac, destination_mac, vlan, dscp, ttl, .. } = *udp;
    Route { source_mac, destination_mac, source, destination, vlan, dscp, ttl }
}
