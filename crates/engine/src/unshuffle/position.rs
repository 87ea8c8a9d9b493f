//! Where a T=0 packet lies among the bytes of the stream.

use std::cmp::Ordering;

use crate::packet::Packet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    /// Twice the frame's number in order of appearance, and one more for a second field.
    pub(super) picture: u64,
    /// 0 for the header segment, then the slices.
    pub(super) unit: u32,
    pub(super) packet: u32,
}

impl Position {
    pub(super) fn next(self, ends_unit: bool) -> Self {
        if ends_unit {
            Self { unit: self.unit + 1, packet: 0, ..self }
        } else {
            Self { packet: self.packet + 1, ..self }
        }
    }
}

pub(super) struct Waiting<B> {
    pub(super) position: Position,
    /// Whether the position holds even if SEP or P wraps in this picture.
    pub(super) certain: bool,
    pub(super) is_empty: bool,
    pub(super) packet: Packet<B>,
}

impl<B> Ord for Waiting<B> {
    fn cmp(&self, other: &Self) -> Ordering {
        let rank = |waiting: &Self| (waiting.position, waiting.is_empty, !waiting.certain);
        rank(self).cmp(&rank(other))
    }
}

impl<B> PartialOrd for Waiting<B> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<B> PartialEq for Waiting<B> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<B> Eq for Waiting<B> {}
