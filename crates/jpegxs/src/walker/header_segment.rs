//! The walk through the boxes and the codestream header.

use super::{Event, MAX_HEADER_SEGMENT, MAX_PICTURE, Next, Walker};
use crate::header::{MAX_CDT_BODY, PIH_BODY};
use crate::marker::{CAP, CDT, CWD, EOC, PIH, SLH, SLI, SOC};
use crate::{Malformed, number};

impl Walker {
    #[cold]
    pub(super) fn interpret_header_segment(&mut self, field: &[u8]) -> Result<Event, Malformed> {
        let value = number(&field[..field.len().min(8)]);
        match self.next {
            Next::BoxOrSoc if value == u64::from(SOC) => {
                self.soc = self.offset - 2;
                self.next = Next::HeaderMarker;
            }
            Next::BoxOrSoc => self.next = Next::RestOfBoxHeader { high_length: value as u16 },
            Next::RestOfBoxHeader { high_length } => match u64::from(high_length) << 16 | value >> 32 {
                1 => self.next = Next::LongBoxLength,
                // Without this, any data that is not JPEG XS would be called too large.
                length if length > MAX_HEADER_SEGMENT.into() && !field[2..].is_ascii() => {
                    return Err(Malformed::Box);
                }
                length => self.jump(length.checked_sub(8).ok_or(Malformed::Box)?, Next::BoxOrSoc)?,
            },
            Next::LongBoxLength => self.jump(value.checked_sub(16).ok_or(Malformed::Box)?, Next::BoxOrSoc)?,
            Next::HeaderMarker => match value as u16 {
                marker @ (SLH | SLI) => {
                    self.header.complete()?;
                    return self.after_slice(marker);
                }
                SOC | EOC | ..0xFF00 => return Err(Malformed::Header("a marker is missing")),
                marker => self.next = Next::SegmentLength { marker },
            },
            Next::SegmentLength { marker } => self.enter_segment(marker, value as usize)?,
            Next::SegmentBody { marker, unread, .. } => {
                match marker {
                    PIH => self.header.read_pih(field),
                    CDT => self.header.read_cdt(field),
                    CWD => self.header.undecomposed = field[0],
                    _ => {
                        self.header.capabilities = u16::from_be_bytes([field[0], *field.get(1).unwrap_or(&0)])
                    }
                }
                if self.header.lcod > MAX_PICTURE {
                    return Err(Malformed::PictureTooLarge);
                }
                self.jump(unread.into(), Next::HeaderMarker)?;
            }
            _ => {}
        }
        Ok(Event::More)
    }

    fn enter_segment(&mut self, marker: u16, length: usize) -> Result<(), Malformed> {
        let body = length.checked_sub(2).ok_or(Malformed::Header("a segment's length is under 2"))?;
        let read = match marker {
            PIH if body < PIH_BODY => return Err(Malformed::Header("PIH is too short")),
            PIH => PIH_BODY,
            CDT => body.min(MAX_CDT_BODY),
            CWD => body.min(1),
            CAP => body.min(2),
            _ => 0,
        };
        if read == 0 {
            return self.jump(body as u64, Next::HeaderMarker);
        }
        self.next = Next::SegmentBody { marker, read: read as u8, unread: (body - read) as u16 };
        Ok(())
    }
}
