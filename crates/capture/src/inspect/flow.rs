//! Inspects one flow: each packet as it was captured, then in the order it was sent.

use std::net::SocketAddrV4;

use engine::InputFormat;
use jpegxs::FrameRate;
use serde::Serialize;
use wire::{
    DraftCount, Ethernet, Field, Ipv4, NotRtp, PAYLOAD_HEADER, PayloadHeader, Rtp, RtpHeader, Udp, checksum,
};

use super::finding::{Class, Finding, Findings, Kind, Place};
use super::order::{Captured, Follows, Order};
use super::pacing::PacingReport;
use super::pictures::Pictures;
use super::video::Video;
use crate::probe::Packet;
use crate::read::SECOND;
use crate::survey::Flow;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct FlowReport {
    pub destination: SocketAddrV4,
    pub source: SocketAddrV4,
    pub vlan: Option<u16>,
    pub ssrc: u32,
    pub payload_type: u8,
    /// `codestream`, `slice` or `draft-2018`.
    pub mode: &'static str,
    /// T=1.
    pub sequential: bool,
    /// Frames a second, unless the capture is too short to tell or the rate changes.
    pub rate: Option<FrameRate>,
    pub video: Option<Video>,
    pub seconds: f64,
    pub packets: u64,
    /// JPEG XS bytes, each packet counted once.
    pub bytes: u64,
    /// The most JPEG XS bytes in a packet.
    pub payload_size: usize,
    pub packets_lost: u64,
    pub packets_reordered: u64,
    pub packets_duplicated: u64,
    pub pictures_ok: u64,
    pub pictures_damaged: u64,
    /// Cut by the start or the end of the capture, or by a restart.
    pub pictures_partial: u64,
    /// Unless there are under three pictures, or the rate is unknown.
    pub pacing: Option<PacingReport>,
    pub deviations: Vec<Finding>,
    pub disturbances: Vec<Finding>,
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
    /// For a flow in the draft's format: the count, and the last sequence number without its wraps.
    draft: (DraftCount, u64),
    times: Option<(u64, u64)>,
    packets: u64,
    bytes: u64,
    payload_size: usize,
}

impl FlowCheck {
    pub(super) fn new(flow: Flow, window: usize) -> Self {
        Self {
            order: Order::new(window),
            pictures: Pictures::new(flow.rate),
            flow,
            findings: Findings::default(),
            first: None,
            previous: None,
            clocks: Clocks::default(),
            draft: Default::default(),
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
        let (rtp, data, follows) = (rtp.header, data.to_vec(), Follows::Directly);
        self.order.add(Captured { number, time, rtp, header, draft, headers, data, follows }, findings);
        self.take_released();
    }

    fn take_released(&mut self) {
        for mut packet in std::mem::take(&mut self.order.released) {
            if let Some(draft) = packet.draft {
                let (count, place) = &mut self.draft;
                *place += u64::from(packet.rtp.sequence.wrapping_sub(*place as u16));
                count.count(&draft, packet.rtp.timestamp, *place, &mut packet.header);
            }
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
        self.order.finish(&mut self.findings);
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
        FlowReport {
            destination: route.destination,
            source: route.source,
            vlan: route.vlan,
            ssrc: rtp.ssrc,
            payload_type: rtp.payload_type,
            mode: match (self.flow.format, header.slice_mode) {
                (InputFormat::Draft2018, _) => "draft-2018",
                (_, true) => "slice",
                (_, false) => "codestream",
            },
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
