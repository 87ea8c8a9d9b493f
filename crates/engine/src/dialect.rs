//! Reads each packet's payload header in the stream's format, and keeps out those in the other.

use jpegxs::looks_like_picture_start;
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
                let is_first =
                    |draft: DraftHeader| draft.starts_picture && draft.starts_fragment && draft.group == 0;
                if draft.is_some_and(is_first) && packet.len() >= 8 && looks_like_picture_start(packet.data())
                {
                    *draft_sender = Some(ssrc);
                } else if *draft_sender == Some(ssrc) && packet.starts_picture() {
                    *draft_sender = None;
                }
                draft.is_none() || *draft_sender != Some(ssrc)
            }
        }
    }
}
