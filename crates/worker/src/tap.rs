//! A recording of one stream's frames, in memory that the control side has made ready.

use engine::Nanos;
use model::{Recording, Side};

/// What pcap puts before each frame.
const RECORD_HEADER: usize = 16;

pub(crate) struct Tap {
    pub(crate) slot: usize,
    /// How far the wall clock is ahead of the gateway's clock.
    epoch: i64,
    side: Side,
    file: capture::Writer<Vec<u8>>,
    is_full: bool,
}

impl Tap {
    pub(crate) fn new(slot: usize, side: Side, memory: Vec<u8>, epoch: i64) -> Box<Self> {
        let file = capture::Writer::new(memory).expect("writing to a vector cannot fail");
        Box::new(Self { slot, epoch, side, file, is_full: false })
    }

    #[cold]
    pub(crate) fn input(&mut self, frame: &[u8], time: Nanos) {
        self.record(Side::Input, frame, time);
    }

    #[cold]
    pub(crate) fn output(&mut self, frame: &[u8], time: Nanos) {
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

    pub(crate) fn finish(self) -> Recording {
        let mut recording = Recording::default();
        (recording.pcap, recording.is_cut_short) = (self.file.into_inner(), self.is_full);
        recording
    }
}
