//! Writes little-endian nanosecond pcap with Ethernet headers.

use std::io::{self, Write};

use crate::read::{MAX_PACKET, SECOND};

/// Writes Ethernet frames as little-endian pcap with nanosecond times.
pub struct Writer<W: Write>(W);

impl<W: Write> Writer<W> {
    /// Writes the file header to `output`.
    pub fn new(mut output: W) -> io::Result<Self> {
        let (magic, version, ethernet) = (0xA1B2_3C4D, 4 << 16 | 2, 1);
        output.write_all(
            [magic, version, 0, 0, MAX_PACKET as u32, ethernet].map(u32::to_le_bytes).as_flattened(),
        )?;
        Ok(Self(output))
    }

    /// Returns a reference to the output.
    pub fn get_ref(&self) -> &W {
        &self.0
    }

    /// Returns the output, without flushing it.
    pub fn into_inner(self) -> W {
        self.0
    }

    /// Writes one frame. `time` is in nanoseconds since 1970.
    pub fn write(&mut self, time: u64, frame: &[u8]) -> io::Result<()> {
        let seconds = u32::try_from(time / SECOND)
            .map_err(|_| io::Error::other("a packet's time is past the year 2106, which pcap cannot hold"))?;
        let length = frame.len() as u32;
        self.0.write_all(
            [seconds, (time % SECOND) as u32, length, length].map(u32::to_le_bytes).as_flattened(),
        )?;
        self.0.write_all(frame)
    }
}
