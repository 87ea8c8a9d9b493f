//! The error of the IPv4 and UDP parsers.

/// Why a frame does not hold a usable UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotUdp {
    /// The EtherType is neither IPv4 nor IPv6.
    #[error("not IP")]
    NotIp,
    /// The packet is IPv6, which is not supported.
    #[error("IPv6")]
    Ipv6,
    /// The IPv4 packet carries another protocol.
    #[error("an IP protocol other than UDP")]
    OtherProtocol,
    /// The packet is an IPv4 fragment. Fragments are not reassembled.
    #[error("an IP fragment")]
    Fragment,
    /// The frame ends before its headers do, or before the length that they give.
    #[error("shorter than its headers say")]
    Truncated,
    /// The IP version, or a length in the IP or UDP header, is impossible.
    #[error("a malformed IP or UDP header")]
    Malformed,
}
