//! Little-endian classic pcap, and the JPEG XS packets in it.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

/// An Ethernet frame and its time in nanoseconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) time: u64,
    pub(crate) frame: Vec<u8>,
}

pub(crate) fn read(path: &Path) -> Vec<Record> {
    parse(&std::fs::read(path).unwrap())
}

/// Leaves out a last record that is still being written.
pub(crate) fn parse(file: &[u8]) -> Vec<Record> {
    let word = |at: usize| u64::from(u32::from_le_bytes(file[at..at + 4].try_into().unwrap()));
    let tick = match word(0) {
        0xA1B2_C3D4 => 1000,
        0xA1B2_3C4D => 1,
        magic => panic!("{magic:08X} does not start a little-endian pcap"),
    };
    let (mut records, mut at) = (Vec::new(), 24);
    while at + 16 <= file.len() {
        let Some(frame) = file.get(at + 16..at + 16 + word(at + 8) as usize) else { break };
        records.push(Record { time: word(at) * 1_000_000_000 + word(at + 4) * tick, frame: frame.to_vec() });
        at += 16 + frame.len();
    }
    records
}

pub(crate) fn write(path: &Path, records: &[Record]) {
    std::fs::write(path, encode(records)).unwrap();
}

pub(crate) fn encode(records: &[Record]) -> Vec<u8> {
    let mut file = [0xA1B2_3C4D, 0x0004_0002, 0, 0, 262_144, 1].map(u32::to_le_bytes).concat();
    for Record { time, frame } in records {
        let length = frame.len() as u32;
        let header = [(time / 1_000_000_000) as u32, (time % 1_000_000_000) as u32, length, length];
        file.extend(header.map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

fn be(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u32::from(byte))
}

impl Record {
    /// Where the IPv4 header starts, after any VLAN tags.
    pub(crate) fn ip_offset(&self) -> usize {
        (12..).step_by(4).find(|&at| !matches!(be(&self.frame[at..at + 2]), 0x8100 | 0x88A8)).unwrap() + 2
    }

    pub(crate) fn udp_offset(&self) -> usize {
        self.ip_offset() + usize::from(self.frame[self.ip_offset()] & 15) * 4
    }

    pub(crate) fn is_udp(&self) -> bool {
        let ip = self.ip_offset();
        self.frame[ip - 2..ip] == [8, 0] && self.frame[ip + 9] == 17
    }

    pub(crate) fn source(&self) -> SocketAddrV4 {
        self.address(12, 0)
    }

    pub(crate) fn destination(&self) -> SocketAddrV4 {
        self.address(16, 2)
    }

    fn address(&self, in_ip: usize, in_udp: usize) -> SocketAddrV4 {
        let host = Ipv4Addr::from(be(&self.frame[self.ip_offset() + in_ip..][..4]));
        SocketAddrV4::new(host, be(&self.frame[self.udp_offset() + in_udp..][..2]) as u16)
    }

    /// The UDP payload.
    pub(crate) fn rtp(&self) -> &[u8] {
        let udp = &self.frame[self.udp_offset()..];
        &udp[8..be(&udp[4..6]) as usize]
    }

    /// The same datagram with another UDP payload.
    pub(crate) fn with_rtp(&self, rtp: &[u8]) -> Self {
        let (ip, udp) = (self.ip_offset(), self.udp_offset());
        let mut frame = [&self.frame[..udp + 8], rtp].concat();
        let total = (frame.len() - ip) as u16;
        frame[ip + 2..ip + 4].copy_from_slice(&total.to_be_bytes());
        frame[udp + 4..udp + 6].copy_from_slice(&(rtp.len() as u16 + 8).to_be_bytes());
        Self { time: self.time, frame }.with_checksums()
    }

    pub(crate) fn with_destination(&self, destination: &str) -> Self {
        let destination: SocketAddrV4 = destination.parse().unwrap();
        let mut copy = self.clone();
        copy.frame[self.ip_offset() + 16..][..4].copy_from_slice(&destination.ip().octets());
        copy.frame[self.udp_offset() + 2..][..2].copy_from_slice(&destination.port().to_be_bytes());
        copy.with_checksums()
    }

    pub(crate) fn has_right_udp_checksum(&self) -> bool {
        let (ip, udp) = (self.ip_offset(), &self.frame[self.udp_offset()..][..8 + self.rtp().len()]);
        let words = [&self.frame[ip + 12..ip + 20], &[0, 17], &udp[4..6], udp, &[0]].concat();
        udp[6..8] != [0, 0] && words.chunks_exact(2).map(be).sum::<u32>() % 0xFFFF == 0
    }

    /// Sets IPv4's checksum, and UDP's to zero.
    pub(crate) fn with_checksums(mut self) -> Self {
        let (ip, udp) = (self.ip_offset(), self.udp_offset());
        self.frame[udp + 6..udp + 8].fill(0);
        self.frame[ip + 10..ip + 12].fill(0);
        let sum: u32 = self.frame[ip..udp].chunks(2).map(be).sum();
        self.frame[ip + 10..ip + 12].copy_from_slice(&(!((sum % 0xFFFF) as u16)).to_be_bytes());
        self
    }

    pub(crate) fn packet(&self) -> Packet {
        let rtp = self.rtp();
        let mut at = 12 + 4 * usize::from(rtp[0] & 15);
        if rtp[0] & 0x10 != 0 {
            at += 4 + 4 * be(&rtp[at + 2..at + 4]) as usize;
        }
        let padding = if rtp[0] & 0x20 != 0 { usize::from(rtp[rtp.len() - 1]) } else { 0 };
        let header = be(&rtp[at..at + 4]);
        Packet {
            marker: rtp[1] >> 7 == 1,
            payload_type: rtp[1] & 127,
            sequence: be(&rtp[2..4]) as u16,
            timestamp: be(&rtp[4..8]),
            ssrc: be(&rtp[8..12]),
            t: header >> 31 == 1,
            k: header >> 30 & 1 == 1,
            last: header >> 29 & 1 == 1,
            field: (header >> 27 & 3) as u8,
            frame: (header >> 22 & 31) as u8,
            sep: (header >> 11 & 2047) as u16,
            p: (header & 2047) as u16,
            data: rtp[at + 4..rtp.len() - padding].to_vec(),
        }
    }

    /// The same datagram with its packet changed, under a plain 12-byte RTP header.
    pub(crate) fn edited(&self, edit: impl FnOnce(&mut Packet)) -> Self {
        let mut packet = self.packet();
        edit(&mut packet);
        self.with_rtp(&packet.encode())
    }
}

/// The fields of the RTP header and the payload header, and the JPEG XS bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(crate) marker: bool,
    pub(crate) payload_type: u8,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    pub(crate) ssrc: u32,
    pub(crate) t: bool,
    pub(crate) k: bool,
    pub(crate) last: bool,
    pub(crate) field: u8,
    pub(crate) frame: u8,
    pub(crate) sep: u16,
    pub(crate) p: u16,
    pub(crate) data: Vec<u8>,
}

impl Packet {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let first = 0x8000_0000
            | u32::from(self.marker) << 23
            | u32::from(self.payload_type) << 16
            | u32::from(self.sequence);
        let header = u32::from(self.t) << 31
            | u32::from(self.k) << 30
            | u32::from(self.last) << 29
            | u32::from(self.field) << 27
            | u32::from(self.frame) << 22
            | u32::from(self.sep) << 11
            | u32::from(self.p);
        let mut rtp = [first, self.timestamp, self.ssrc, header].map(u32::to_be_bytes).concat();
        rtp.extend(&self.data);
        rtp
    }
}

/// The packets of each picture that ends with M.
pub(crate) fn pictures(records: &[Record]) -> Vec<Vec<Packet>> {
    let packets: Vec<_> = records.iter().filter(|record| record.is_udp()).map(Record::packet).collect();
    let runs = packets.split_inclusive(|packet| packet.marker);
    runs.filter(|run| run[run.len() - 1].marker).map(<[_]>::to_vec).collect()
}

/// All the JPEG XS bytes, in the order of the capture.
pub(crate) fn data(records: &[Record]) -> Vec<u8> {
    records.iter().filter(|record| record.is_udp()).flat_map(|record| record.packet().data).collect()
}
