//! Why a command on a file fails.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::path::PathBuf;

use engine::{InputFormat, MAX_STREAMS, Uncarried};
use jpegxs::Malformed;

use crate::ReadError;

/// Why a command on a file has failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input file cannot be read.
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, ReadError),
    /// The output file cannot be written.
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, io::Error),
    /// The output path, given first, leads to the same file as an input or another output.
    #[error("will not write {0}, because it is the same file as {1}: give it another name")]
    SameFile(PathBuf, PathBuf),
    /// This is [`Unusable`](Self::Unusable) with the reason as text. Only the deprecated functions return it.
    #[deprecated(note = "match on `Unusable` instead")]
    #[error("{0}: {1}")]
    Content(PathBuf, String),
    /// The file can be read, but what it holds does not allow what was asked.
    #[error("{0}: {1}")]
    Unusable(PathBuf, ContentError),
}

impl Error {
    /// Returns the error in the form that the deprecated functions give.
    #[expect(deprecated, reason = "their callers match on it")]
    pub(crate) fn with_text(self) -> Self {
        match self {
            Self::Unusable(path, reason) => Self::Content(path, reason.to_string()),
            other => other,
        }
    }
}

/// Why the content of a file does not allow what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ContentError {
    /// A capture was expected, and the file holds codestreams.
    #[error("this holds JPEG XS codestreams, not a capture: `xsgate pack` makes one of it")]
    ExpectedCapture,
    /// Codestreams were expected, and the file is a capture.
    #[error("this is a capture, not JPEG XS codestreams: `xsgate convert` re-packetizes captures")]
    ExpectedCodestreams,
    /// Codestreams were expected, and the file is empty.
    #[error("the file is empty")]
    Empty,
    /// Codestreams were expected, and the file is of an unknown kind.
    #[error("this is not JPEG XS: it starts with neither a box nor a codestream")]
    NotJpegXs,
    /// A picture in a file of codestreams is not valid JPEG XS.
    #[error("picture {number}, which starts at byte {offset}, is malformed: {fault}")]
    MalformedPicture {
        /// The picture's number, counted from 1.
        number: u64,
        /// The position of the picture's first byte in the file.
        offset: u64,
        /// What is wrong with the picture.
        fault: Malformed,
    },
    /// A file with this odd number of fields was to be repeated.
    #[error("{}: repeating them would swap first and second fields", odd_fields(*.0))]
    OddFields(u64),
    /// The output mode cannot carry the flow to this destination.
    #[error("{0}: {1}")]
    Uncarried(SocketAddrV4, Uncarried),
    /// Parity was asked for, and the flow to this destination has no two free UDP ports above its own.
    #[error(
        "the parity of {0} needs the UDP ports 2 and 4 above it; convert that flow by itself, with --flow"
    )]
    NoPortsForParity(SocketAddrV4),
    /// Neither the main flow to this destination nor its backup is in the capture.
    #[error("the capture has neither the flow to {0} nor its backup; `xsgate inspect` lists its flows")]
    NoSource(SocketAddrV4),
    /// No unused SSRC could be recorded for the key of the output.
    #[error(transparent)]
    NoSrtpSession(#[from] srtp::LedgerError),
    /// A flow that was asked for cannot be used.
    #[error(transparent)]
    Flow(#[from] FlowError),
    /// No packet goes to the destination that was asked for. The list has the capture's JPEG XS flows.
    #[error("no packet goes to {0}; the JPEG XS flows are {flows}", flows = some_of(.1, ", "))]
    UnknownDestination(SocketAddrV4, Vec<SocketAddr>),
    /// No packet goes to the destination that was asked for, and the capture has no other JPEG XS flow.
    #[error("no packet goes to {0}; no JPEG XS flow can be used: {1}")]
    UnknownDestinationAndNoFlow(SocketAddrV4, NoFlow),
    /// The capture has no JPEG XS flow that can be used.
    #[error("no JPEG XS flow can be used: {0}")]
    NoFlow(NoFlow),
    /// The capture has more flows than an engine takes.
    #[error("there are more than {MAX_STREAMS} JPEG XS flows, which is the limit: pick some with --flow")]
    TooManyFlows,
    /// Only one flow can be unpacked, and all of these were selected.
    #[error(
        "there are {} JPEG XS flows ({}): pick one with --flow, or an ST 2022-7 pair with --merge",
        .0.len(),
        some_of(.0, ", ")
    )]
    SeveralFlowsToUnpack(Vec<SocketAddrV4>),
    /// The flow has no whole picture to unpack.
    #[error("no picture in it is whole; `xsgate inspect` shows why")]
    NothingToUnpack,
    /// Only one flow can be described, and all of these were selected.
    #[error("it holds several JPEG XS flows ({}); pick one with --flow, or a pair with --merge", some_of(.0, ", "))]
    SeveralFlowsToDescribe(Vec<SocketAddrV4>),
    /// The flow has no whole picture to take a description from.
    #[error("it holds no whole picture to describe")]
    NothingToDescribe,
}

/// Why the packets to one destination cannot be used as a JPEG XS flow.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FlowError {
    /// The capture did not keep whole packets.
    #[error(
        "the capture's snap length is too short: only {kept} bytes of packet {packet} were kept. \
         Capture again with whole packets (tcpdump -s 0)"
    )]
    Snapped {
        /// The number of the first packet that was cut, counted from 1.
        packet: u64,
        /// The number of its bytes that were kept.
        kept: usize,
    },
    /// The destination is an IPv6 address.
    #[error("{0} is IPv6, and only IPv4 is supported")]
    Ipv6(SocketAddr),
    /// Many of the datagrams are IP fragments.
    #[error("{0} is IP-fragmented: give the sender a payload size that fits the network's MTU")]
    Fragmented(SocketAddr),
    /// The flow is in this payload format, and the other one was asked for.
    #[error("{0} is in {name} payload format: read it with --input-format {1}", name = format_name(*.1))]
    OtherFormat(SocketAddr, InputFormat),
    /// The payload headers count as RFC 9134's do, but the pictures do not start as JPEG XS does.
    #[error(
        "{0} has JPEG XS payload headers, but what follows them is encrypted or not JPEG XS, \
         so its slices cannot be found. If the sender encrypts (IPMX privacy), turn that off"
    )]
    UnreadablePayload(SocketAddr),
    /// The payload headers count as RFC 9134's do, but the start of a picture was not captured.
    #[error("{0} may be JPEG XS, but no picture starts in it: capture for longer")]
    NoPictureStart(SocketAddr),
    /// The packets are RTP with some other payload.
    #[error("{0} is RTP, but encrypted or not JPEG XS")]
    NotJpegXs(SocketAddr),
    /// The packets seem to be SRTP, and no key was given.
    #[error("{0} is RTP, but encrypted: if it is SRTP, give its key with --srtp-key-file")]
    Srtp(SocketAddr),
    /// The packets seem to be SRTP, and the key that was given has not sealed them.
    #[error("{0} seems to be SRTP, but the key does not open it: give its own with --srtp-key-file")]
    WrongKey(SocketAddr),
    /// The datagrams are not RTP.
    #[error("{0} is UDP, but not JPEG XS in RTP")]
    NotRtp(SocketAddr),
}

/// Why a capture has no JPEG XS flow that can be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NoFlow {
    /// Each destination that might have been such a flow has one of these faults.
    #[error("{}", some_of(.0, "; "))]
    Faults(Vec<FlowError>),
    /// The capture has packets of this link type, which cannot be read.
    #[error("packets of link type {0} cannot be read; Ethernet, Linux cooked, raw IP and loopback can")]
    UnknownLink(u16),
    /// The capture has packets inside the named wrapping, which cannot be read.
    #[error(
        "packets that are wrapped in {0} cannot be read; ERSPAN, VXLAN and Arista's timestamp header can"
    )]
    Wrapped(String),
    /// The capture has no packets.
    #[error("the capture holds no packets")]
    NoPackets,
    /// The capture has this many packets, and all are other traffic.
    #[error("none of its {0} packets is JPEG XS in RTP")]
    OtherTraffic(u64),
}

fn format_name(format: InputFormat) -> &'static str {
    match format {
        InputFormat::Rfc9134 => "RFC 9134's",
        InputFormat::Draft2018 => "the 2018 draft's",
    }
}

/// Returns the words that the warning and the error about an odd number of fields share.
pub(crate) fn odd_fields(pictures: u64) -> String {
    format!("with --interlaced each picture is a field, and {pictures} is an odd number of them")
}

/// Lists the first six items, and says how many more there are.
pub(crate) fn some_of<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(6).map(|item| item.to_string()).collect();
    match items.count() {
        0 => {}
        more => shown.push(format!("and {more} more")),
    }
    shown.join(separator)
}
