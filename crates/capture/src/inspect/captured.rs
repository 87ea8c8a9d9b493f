//! A packet as the checks see it.

use wire::{DraftHeader, PayloadHeader, RtpHeader};

use crate::probe;

pub(super) struct Captured {
    pub(super) number: u64,
    pub(super) time: u64,
    pub(super) rtp: RtpHeader,
    pub(super) header: PayloadHeader,
    /// The draft's header, if the packet came in that format. `header` is then a translation of it.
    pub(super) draft: Option<DraftHeader>,
    /// The length of its RTP and payload headers.
    pub(super) headers: usize,
    pub(super) data: Vec<u8>,
    pub(super) follows: Follows,
}

/// How a packet follows the one before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Follows {
    Directly,
    Loss,
    /// The start of the capture, or a restart of the sender.
    Nothing,
}

impl Captured {
    /// Returns whether this is an empty packet outside any unit. An empty packet that ends a unit has the
    /// next P, which is not 0.
    pub(super) fn is_filler(&self) -> bool {
        self.data.is_empty() && !(self.header.last && self.header.packet > 0)
    }

    pub(super) fn starts_picture(&self) -> bool {
        probe::counters_start_picture(&self.header) && probe::starts_picture(&self.data)
    }
}
