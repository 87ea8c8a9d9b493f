//! Reads each packet's payload header in the stream's format, and keeps out those in the other.

use wire::DraftHeader;

use crate::arrival::Arrival;
use crate::{Buffer, InputFormat, Mode, Settings};

pub(crate) enum Dialect {
    /// The payload is not looked into.
    Any,
    Rfc9134 {
        /// The SSRC of a sender whose last picture was in the draft's format. Only a picture's first packet
        /// shows that: the others read as RFC 9134 with T and K both 0, which a few senders do write.
        draft_sender: Option<u32>,
    },
    Draft2018,
}

impl Dialect {
    pub(crate) fn of(settings: &Settings) -> Self {
        match settings.input_format {
            _ if settings.mode == Mode::Passthrough => Self::Any,
            InputFormat::Rfc9134 => Self::Rfc9134 { draft_sender: None },
            InputFormat::Draft2018 => Self::Draft2018,
        }
    }

    #[inline(always)]
    pub(crate) fn is_draft(&self) -> bool {
        matches!(self, Self::Draft2018)
    }

    /// Takes a packet that has been read as RFC 9134.
    pub(crate) fn admits<B: Buffer>(&mut self, packet: &mut Arrival<B>) -> bool {
        let draft = DraftHeader::parse(&packet.header.to_bytes());
        match self {
            Self::Any => true,
            Self::Draft2018 => {
                packet.header =
                    draft.map_or(packet.header, |draft| draft.as_codestream_mode(packet.rtp.marker));
                packet.draft = draft;
                draft.is_some()
            }
            Self::Rfc9134 { draft_sender } => {
                let ssrc = packet.rtp.ssrc;
                if draft.is_some_and(|draft| draft.starts_picture) && surely_starts_picture(packet.data()) {
                    *draft_sender = Some(ssrc);
                } else if *draft_sender == Some(ssrc) && packet.starts_picture() {
                    *draft_sender = None;
                }
                draft.is_none() || *draft_sender != Some(ssrc)
            }
        }
    }
}

/// A Video Support box, or SOC and CAP.
fn surely_starts_picture(data: &[u8]) -> bool {
    matches!(data, [0, _, _, _, b'j', b'p', b'v', b's', ..] | [0xFF, 0x10, 0xFF, 0x50, ..])
}
