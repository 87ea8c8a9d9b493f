//! A recording of one stream's frames, in memory that the control side has made ready.

use engine::Nanos;

/// What pcap puts before each frame.
const RECORD_HEADER: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Side {
    Input,
    Output,
    #[default]
    Both,
}

pub(crate) struct Tap {
    pub(crate) slot: usize,
    /// The wall clock less the gateway's.
    pub(crate) epoch: i64,
    side: Side,
    file: capture::Writer<Vec<u8>>,
    is_full: bool,
}

impl Tap {
    /// Touches its memory, so that the worker meets no page fault.
    pub(crate) fn new(side: Side, bytes: usize) -> std::io::Result<Box<Self>> {
        let mut memory = vec![1; bytes];
        std::hint::black_box(&mut memory).clear();
        Ok(Box::new(Self { slot: 0, epoch: 0, side, file: capture::Writer::new(memory)?, is_full: false }))
    }

    #[cold]
    pub(super) fn input(&mut self, frame: &[u8], time: Nanos) {
        self.record(Side::Input, frame, time);
    }

    #[cold]
    pub(super) fn output(&mut self, frame: &[u8], time: Nanos) {
        self.record(Side::Output, frame, time);
    }

    fn record(&mut self, side: Side, frame: &[u8], time: Nanos) {
        let memory = self.file.get_ref();
        // It ends at the first frame that does not fit, so that it has no hole.
        self.is_full |= memory.len() + RECORD_HEADER + frame.len() > memory.capacity();
        if !self.is_full && [side, Side::Both].contains(&self.side) {
            let _ = self.file.write(time.saturating_add_signed(self.epoch), frame);
        }
    }

    /// The pcap file, and whether it ran out of room.
    pub(crate) fn finish(self) -> (Vec<u8>, bool) {
        (self.file.into_inner(), self.is_full)
    }
}
