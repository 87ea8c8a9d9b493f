//! The state of a stream's input legs.

use std::net::Ipv4Addr;

use serde::{Serialize, Serializer};

use crate::Nanos;

/// A list of one or two items that needs no allocation. It dereferences to a slice, and is serialized as a
/// list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OneOrTwo<T> {
    items: [T; 2],
    two: bool,
}

impl<T> OneOrTwo<T> {
    pub(crate) fn new(items: [T; 2], two: bool) -> Self {
        Self { items, two }
    }
}

impl<T> std::ops::Deref for OneOrTwo<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items[..1 + usize::from(self.two)]
    }
}

impl<T: Serialize> Serialize for OneOrTwo<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

/// The reception statistics of one input leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LegStatus {
    /// The number of packets received on this leg.
    pub packets_in: u64,
    /// The number of packets missing from this leg, whether or not the other leg made up for them.
    pub packets_lost: u64,
    /// The number of packets dropped because their IPv4 or UDP checksum was wrong.
    pub dropped_bad_checksum: u64,
    /// The number of packets dropped because no accepted key has sealed them.
    pub dropped_not_authentic: u64,
    /// The number of authentic packets dropped because they had come before.
    pub dropped_replayed: u64,
    /// The columns of the parity matrix, once parity has been seen to match the media.
    pub fec_columns: Option<u16>,
    /// The rows of that matrix.
    pub fec_rows: Option<u16>,
    /// The round trip to the sender of a RIST input, once it has been measured.
    pub round_trip_ns: Option<Nanos>,
    /// How long a missing packet must be waited for, by the measured matrix and round trip.
    pub window_needed_ns: Option<Nanos>,
    /// The address of the sender, once the leg has carried the stream.
    pub source: Option<Ipv4Addr>,
    /// The interarrival jitter between pictures (RFC 3550, section 6.4.1), in ticks of a 90 kHz clock.
    pub jitter_ticks: u32,
    /// The same jitter in ticks of the stream's own RTP clock, as RTCP reports it.
    #[serde(skip)]
    pub media_jitter_ticks: u32,
    /// The extended highest sequence number (RFC 3550, section 6.4.1). Its upper half counts the wraps.
    #[serde(skip)]
    pub highest_sequence: u32,
}
