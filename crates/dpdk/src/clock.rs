use std::time::{Duration, Instant};

/// Long enough to find the counter's rate to about one part in a million.
const BASELINE: Duration = Duration::from_millis(100);

/// Measures the cycle counter against the system's monotonic clock. DPDK's own figure is rounded
/// to 10 MHz on some virtual machines, which is far too coarse to pace video by.
pub struct Calibration {
    instant: Instant,
    cycles: u64,
}

impl Calibration {
    pub fn begin() -> Self {
        let bracket = |_| {
            let (before, instant, after) = (cycles(), Instant::now(), cycles());
            let width = after.wrapping_sub(before);
            (width, instant, before + width / 2)
        };
        let (_, instant, cycles) = (0..16).map(bracket).fold(bracket(0), Ord::min);
        Self { instant, cycles }
    }

    /// Waits for whatever is left of the baseline.
    pub fn finish(self) -> Clock {
        std::thread::sleep(BASELINE.saturating_sub(self.instant.elapsed()));
        let end = Self::begin();
        let nanos = (end.instant - self.instant).as_nanos();
        let cycles = end.cycles.saturating_sub(self.cycles).max(1);
        Clock { origin: self.cycles, scale: ((nanos << 32) / u128::from(cycles)) as u64, latest: 0 }
    }
}

/// Monotonic nanoseconds from the cycle counter, without a system call. Copies agree.
#[derive(Clone)]
pub struct Clock {
    origin: u64,
    /// Nanoseconds a cycle, with 32 fractional bits.
    scale: u64,
    latest: u64,
}

impl Clock {
    #[inline]
    pub fn now(&mut self) -> u64 {
        let nanos = (u128::from(cycles().saturating_sub(self.origin)) * u128::from(self.scale)) >> 32;
        self.latest = self.latest.max(nanos as u64);
        self.latest
    }
}

#[inline]
fn cycles() -> u64 {
    // SAFETY: reads a CPU register, which needs no set-up.
    unsafe { dpdk_sys::xs_cycles() }
}
