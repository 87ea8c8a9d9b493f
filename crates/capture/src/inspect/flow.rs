//! Inspects one flow: each packet as it was captured, then in the order it was sent.

use std::net::SocketAddrV4;

use engine::{InputFormat, Mode};
use jpegxs::FrameRate;
use serde::Serialize;
use wire::{Ethernet, Field, Ipv4, NotRtp, PAYLOAD_HEADER, PayloadHeader, Rtp, RtpHeader, Udp, checksum};

use super::captured::{Captured, Follows};
use super::finding::{Class, Finding, Findings, Kind, Place};
use super::order::Order;
use super::pacing::PacingReport;
use super::pictures::Pictures;
use super::video::Video;
use crate::flow::Flow;
use crate::probe::Packet;
use crate::read::SECOND;

/// What an inspection has found in one flow.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct FlowReport {
    /// The address and port that the packets go to.
    pub destination: SocketAddrV4,
    /// The address and port of the flow's sender.
    pub source: SocketAddrV4,
    /// The VLAN identifier, if the frames are tagged.
    pub vlan: Option<u16>,
    /// The SSRC of the first packet with data.
    pub ssrc: u32,
    /// The payload type of the first packet with data.
    pub payload_type: u8,
    /// The packetization mode: `codestream`, `slice` or `draft-2018`.
    pub mode: &'static str,
    /// The value that `mode` names.
    #[serde(skip)]
    pub(super) packetization: Mode,
    /// Whether the packets are sent in order, which T=1 signals (RFC 9134, section 4.3).
    pub sequential: bool,
    /// The frame rate, unless the capture is too short to tell or the rate changes.
    pub rate: Option<FrameRate>,
    /// The video format, if any picture is whole.
    pub video: Option<Video>,
    /// The time from the flow's first packet to its last.
    pub seconds: f64,
    /// The number of RTP packets, with duplicates and strays.
    pub packets: u64,
    /// The number of JPEG XS bytes, with each packet counted once.
    pub bytes: u64,
    /// The most JPEG XS bytes in a packet.
    pub payload_size: usize,
    /// The number of packets that are missing from the sequence.
    pub packets_lost: u64,
    /// The number of packets that arrived after one that was sent later.
    pub packets_reordered: u64,
    /// The number of packets that arrived again.
    pub packets_duplicated: u64,
    /// The number of whole frames or fields.
    pub pictures_ok: u64,
    /// The number of pictures that lack packets or are malformed.
    pub pictures_damaged: u64,
    /// The number of pictures that are cut by the start or the end of the capture, or by a restart.
    pub pictures_partial: u64,
    /// The flow's timing, unless it has fewer than three pictures or its rate is unknown.
    pub pacing: Option<PacingReport>,
    /// The ways in which the sender departs from a standard.
    pub deviations: Vec<Finding>,
    /// What happened to the packets on the way, or to the sender.
    pub disturbances: Vec<Finding>,
    /// What is legal, but not expected by some receivers.
    pub notes: Vec<Finding>,
}

/// How far the timestamps have moved while the capture's clock has.
#[derive(Default)]
struct Clocks {
    ticks: i64,
    nanoseconds: i64,
    first_step: Option<u64>,
}

pub(super) struct FlowCheck {
    flow: Flow,
    order: Order,
    pictures: Pictures,
    findings: Findings,
    first: Option<(RtpHeader, PayloadHeader)>,
    previous: Option<(RtpHeader, PayloadHeader, u64)>,
    clocks: Clocks,
    times: Option<(u64, u64)>,
    packets: u64,
    bytes: u64,
    payload_size: usize,
}

impl FlowCheck {
    pub(super) fn new(flow: Flow, max_held: usize) -> Self {
        Self {
            order: Order::new(flow.format, max_held),
            pictures: Pictures::new(flow.rate),
            flow,
            findings: Findings::default(),
            first: None,
            previous: None,
            clocks: Clocks::default(),
            times: None,
            packets: 0,
            bytes: 0,
            payload_size: 0,
        }
    }

    pub(super) fn add(&mut self, number: u64, time: u64, frame: &[u8], udp: &Udp) {
        let datagram = &frame[udp.payload.clone()];
        let findings = &mut self.findings;
        let packet = Packet::parse(datagram, self.flow.format);
        let (rtp, header, draft, data) = match (packet, Rtp::parse(datagram)) {
            (Some(Packet { rtp, header, draft, data }), _) => (rtp, header, draft, data),
            // With no payload at all it still takes a sequence number.
            (None, Ok(rtp)) if rtp.payload.is_empty() => (rtp, PayloadHeader::default(), None, &[][..]),
            (None, Err(NotRtp::Rtcp)) => return,
            (None, _) => return findings.add(Kind::NotJpegXs, number),
        };
        self.packets += 1;
        self.times = Some(self.times.map_or((time, time), |(from, to)| (from.min(time), to.max(time))));
        check_checksums(frame, udp, number, findings);
        findings.add_if(rtp.has_extension, Kind::RtpExtension, number);
        findings.add_if(rtp.csrc_count > 0, Kind::Csrc, number);
        findings.add_if(rtp.has_padding, Kind::RtpPadding, number);
        let headers = rtp.payload.start + PAYLOAD_HEADER;
        let (rtp, follows) = (rtp.header, Follows::Directly);
        let packet = Captured { number, time, rtp, header, draft, headers, data: Vec::new(), follows };
        self.order.add(packet, datagram, data.len());
        self.take_released();
    }

    fn take_released(&mut self) {
        while let Some(packet) = self.order.next(&mut self.findings) {
            if packet.follows == Follows::Nothing {
                self.previous = None;
            }
            if packet.data.is_empty() {
                self.findings.add(Kind::Empty, packet.number);
            } else {
                self.check_headers(&packet);
            }
            self.pictures.add(packet, &mut self.findings);
        }
    }

    /// Checks the rules for the RTP header (RFC 9134, section 4.2) and for T, K, L and I (section 4.3).
    fn check_headers(&mut self, packet: &Captured) {
        let &Captured { rtp, header, number, time, .. } = packet;
        self.bytes += packet.data.len() as u64;
        self.payload_size = self.payload_size.max(packet.data.len());
        self.first.get_or_insert((rtp, header));
        let mut find = |shows, kind| self.findings.add_if(shows, kind, number);
        find(rtp.ssrc == 0, Kind::ZeroSsrc);
        find(rtp.payload_type < 96, Kind::StaticPayloadType);
        find(!header.sequential, if header.slice_mode { Kind::Unordered } else { Kind::UnorderedCodestream });
        find(header.field == Field::Reserved, Kind::ReservedScan);
        find(rtp.marker && !header.last, Kind::MarkerWithoutLast);
        find(!header.slice_mode && header.last && !rtp.marker, Kind::LastWithoutMarker);
        let Some((rtp_before, before, time_before)) = self.previous.replace((rtp, header, time)) else {
            return;
        };
        find(rtp.payload_type != rtp_before.payload_type, Kind::PayloadTypeChanges);
        find(header.sequential != before.sequential, Kind::TChanges);
        find(header.slice_mode != before.slice_mode, Kind::KChanges);
        let ticks = rtp.timestamp.wrapping_sub(rtp_before.timestamp) as i32;
        let nanoseconds = time as i64 - time_before as i64;
        // A jump or a pause says nothing about the clock's rate.
        if ticks.unsigned_abs() < 1 << 20 && nanoseconds.unsigned_abs() < SECOND / 2 {
            self.clocks.ticks += i64::from(ticks);
            self.clocks.nanoseconds += nanoseconds;
            self.clocks.first_step = self.clocks.first_step.or((ticks != 0).then_some(number));
        }
    }

    pub(super) fn finish(mut self) -> FlowReport {
        self.order.finish();
        self.take_released();
        self.pictures.finish(&mut self.findings);
        self.pictures.video.finish(&mut self.findings);
        let seconds = self.clocks.nanoseconds as f64 / 1e9;
        let hertz = self.clocks.ticks as f64 / seconds;
        if let Some(number) = self.clocks.first_step
            && seconds >= 2.0
            && !(60_000.0..120_000.0).contains(&hertz)
        {
            self.findings.explain(Kind::ClockRate, number, format_args!("{hertz:.0} Hz"));
        }
        let (findings, route) = (&self.findings, self.flow.route);
        let (rtp, header) = self.first.unwrap_or_default();
        let (packetization, mode) = match (self.flow.format, header.slice_mode) {
            (InputFormat::Draft2018, _) => (Mode::Draft2018, "draft-2018"),
            (_, true) => (Mode::Slice, "slice"),
            (_, false) => (Mode::Codestream, "codestream"),
        };
        FlowReport {
            destination: route.destination,
            source: route.source,
            vlan: route.vlan,
            ssrc: rtp.ssrc,
            payload_type: rtp.payload_type,
            mode,
            packetization,
            sequential: header.sequential,
            rate: self.flow.rate,
            video: self.pictures.video.video,
            seconds: self.times.map_or(0.0, |(from, to)| (to - from) as f64 / 1e9),
            packets: self.packets,
            bytes: self.bytes,
            payload_size: self.payload_size,
            packets_lost: findings.count(Kind::Lost),
            packets_reordered: findings.count(Kind::Reordered),
            packets_duplicated: findings.count(Kind::Duplicate),
            pictures_ok: self.pictures.whole,
            pictures_damaged: self.pictures.damaged,
            pictures_partial: self.pictures.partial,
            pacing: None,
            deviations: findings.list(Class::Deviation, Place::Packet),
            disturbances: findings.list(Class::Disturbance, Place::Packet),
            notes: findings.list(Class::Note, Place::Packet),
        }
    }
}

fn check_checksums(frame: &[u8], udp: &Udp, number: u64, findings: &mut Findings) {
    let Some(ethernet) = Ethernet::parse(frame) else { return };
    let (headers, datagram) = frame[..udp.payload.end].split_at(udp.payload.start - 8);
    let ip_header = &headers[ethernet.length..];
    let has_udp_checksum = datagram[6..8] != [0, 0];
    let udp_holds = || checksum(&[&ip_header[12..20], &[0, Ipv4::UDP], &datagram[4..6], datagram]) == 0;
    findings.add_if(!has_udp_checksum, Kind::NoUdpChecksum, number);
    findings.add_if(
        checksum(&[ip_header]) != 0 || (has_udp_checksum && !udp_holds()),
        Kind::BadChecksum,
        number,
    );
}
