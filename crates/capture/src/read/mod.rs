//! Reads pcap and pcapng, plain or gzipped, and gives every packet as an Ethernet frame.
//!
//! The framing is read here rather than by a library so that a damaged length can be told from a
//! file cut short, and so that no option or block we have no use for can fail a capture or fill memory.

mod link;
mod mirror;
mod pcap;
mod pcapng;
mod source;

use std::io::Read;

pub(crate) use mirror::Wrapping;
pub(crate) use source::Source;

/// The most that libpcap captures of one packet.
pub(crate) const MAX_PACKET: usize = 262_144;
pub(crate) const SECOND: u64 = 1_000_000_000;

/// Why a capture cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// Reading the file has failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The file has no bytes.
    #[error("the file is empty")]
    Empty,
    /// The file starts as neither pcap nor pcapng does.
    #[error("this is not a pcap or pcapng capture")]
    NotCapture,
    /// The file is compressed in the named format, which is not gzip.
    #[error("the file is compressed with {0}, and only gzip is read: decompress it first")]
    Compressed(&'static str),
    /// The file ends inside a header or a record.
    #[error("the file ends inside a header or a record")]
    CutShort,
    /// A length or a block in the file is impossible.
    #[error("the capture is damaged after packet {after}: {fault}")]
    Damaged {
        /// The number of packets that were read before the damage.
        after: u64,
        /// A description of the damage, for people.
        fault: String,
    },
}

/// One packet of a capture.
pub struct Record<'a> {
    /// The packet's number, which counts from 1 as Wireshark's frame number does.
    pub number: u64,
    /// The capture time in nanoseconds since 1970.
    pub time: u64,
    /// The packet as an Ethernet frame, whatever the link was. The error is a link type that cannot be read.
    pub frame: Result<&'a [u8], u16>,
    /// The capture kept less of the packet than was on the wire.
    pub(crate) snapped: bool,
    /// The frame is inside this, which cannot be read.
    pub(crate) wrapping: Option<Wrapping>,
}

/// What a file format says of the packet that it has just read.
struct Packet {
    time: u64,
    link_type: u16,
    wire_length: usize,
}

enum Format {
    Pcap(pcap::Pcap),
    PcapNg(pcapng::PcapNg),
}

/// Reads pcap and pcapng, plain or gzipped, one packet at a time.
pub struct Reader<R: Read> {
    source: Source<R>,
    format: Format,
    bytes: Vec<u8>,
    count: u64,
    cut_short: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the file header, and finds the format from it.
    pub fn new(input: R) -> Result<Self, ReadError> {
        let mut source = Source::new(input)?;
        let magic = match source.array_or_end() {
            Err(ReadError::CutShort) => return Err(ReadError::NotCapture),
            other => other?.ok_or(ReadError::Empty)?,
        };
        let format = match magic {
            pcapng::SECTION => Format::PcapNg(pcapng::PcapNg::open(&mut source)?),
            [0x28, 0xB5, 0x2F, 0xFD] => return Err(ReadError::Compressed("zstd")),
            [0xFD, b'7', b'z', b'X'] => return Err(ReadError::Compressed("xz")),
            [0x04, 0x22, 0x4D, 0x18] => return Err(ReadError::Compressed("lz4")),
            [b'B', b'Z', b'h', _] => return Err(ReadError::Compressed("bzip2")),
            [b'P', b'K', 3, 4] => return Err(ReadError::Compressed("zip")),
            _ => Format::Pcap(pcap::Pcap::open(magic, &mut source)?),
        };
        Ok(Self { source, format, bytes: Vec::new(), count: 0, cut_short: false })
    }

    /// Returns the next packet, or `None` at the end. A last record that is cut short also ends the capture,
    /// and shows in [`Self::cut_short`].
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, ReadError> {
        let read = match &mut self.format {
            Format::Pcap(format) => format.next(&mut self.source, &mut self.bytes),
            Format::PcapNg(format) => format.next(&mut self.source, &mut self.bytes),
        };
        let packet = match read {
            Ok(Some(packet)) => packet,
            Ok(None) => return Ok(None),
            Err(ReadError::CutShort) => {
                self.cut_short = true;
                return Ok(None);
            }
            Err(ReadError::Damaged { fault, .. }) => {
                return Err(ReadError::Damaged { after: self.count, fault });
            }
            Err(error) => return Err(error),
        };
        self.count += 1;
        let snapped = self.bytes.len() < packet.wire_length;
        let known = link::to_ethernet(packet.link_type, &mut self.bytes);
        let length = self.bytes.len();
        let wrapping = if known { mirror::unwrap(&mut self.bytes) } else { None };
        // A mirror port may cut frames short too, and only their own lengths show it.
        let snapped = snapped || self.bytes.len() < length;
        let frame = if known { Ok(&self.bytes[..]) } else { Err(packet.link_type) };
        Ok(Some(Record { number: self.count, time: packet.time, frame, snapped, wrapping }))
    }

    /// Returns whether the capture has ended inside a record.
    pub fn cut_short(&self) -> bool {
        self.cut_short
    }

    /// Returns the name of the file format for display, such as `pcapng, gzip`.
    pub fn format(&self) -> &'static str {
        match (&self.format, self.source.is_gzip()) {
            (Format::Pcap(_), false) => "pcap",
            (Format::Pcap(_), true) => "pcap, gzip",
            (Format::PcapNg(_), false) => "pcapng",
            (Format::PcapNg(_), true) => "pcapng, gzip",
        }
    }
}

/// Makes the error for a damaged capture. The reader fills in the packet number.
fn damaged(fault: String) -> ReadError {
    ReadError::Damaged { after: 0, fault }
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    fn read(self, bytes: &[u8]) -> u64 {
        let shift_in = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, shift_in),
            Self::Big => bytes.iter().fold(0, shift_in),
        }
    }
}
