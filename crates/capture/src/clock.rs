//! The engine's clock when it is fed from a capture.

use engine::Nanos;

use crate::read::SECOND;

/// Follows the capture's times, but never goes back.
#[derive(Default)]
pub(crate) struct Clock {
    pub(crate) now: Nanos,
    offset: Nanos,
}

impl Clock {
    pub(crate) fn tick(&mut self, captured: Nanos) -> Nanos {
        let time = captured.saturating_add(self.offset);
        // Where captures were joined end to end, standing still until the times catch up would stop
        // every time-out and all pacing.
        if self.now.saturating_sub(time) > SECOND {
            self.offset += self.now - time;
        }
        self.now = self.now.max(time);
        self.now
    }
}
