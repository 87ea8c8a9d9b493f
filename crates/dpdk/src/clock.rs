//! A nanosecond clock from the CPU's cycle counter.

use std::time::{Duration, Instant};

/// This is long enough to find the counter's rate to about one part in a million.
const CALIBRATION_TIME: Duration = Duration::from_millis(100);

/// Measures the cycle counter against the system's monotonic clock. DPDK's own figure is rounded
/// to 10 MHz on some virtual machines, which is far too coarse to pace video by.
pub struct Calibration {
    instant: Instant,
    cycles: u64,
}

impl Calibration {
    /// Takes the first reading. Other work may be done before [`finish`](Self::finish).
    pub fn begin() -> Self {
        let bracket = |_| {
            let (before, instant, after) = (cycles(), Instant::now(), cycles());
            let width = after.wrapping_sub(before);
            (width, instant, before + width / 2)
        };
        let (_, instant, cycles) = (0..16).map(bracket).fold(bracket(0), Ord::min);
        Self { instant, cycles }
    }

    /// Takes the second reading and returns the clock. It sleeps until 100 ms have passed since the first.
    pub fn finish(self) -> Clock {
        std::thread::sleep(CALIBRATION_TIME.saturating_sub(self.instant.elapsed()));
        let end = Self::begin();
        let nanos = (end.instant - self.instant).as_nanos();
        let cycles = end.cycles.saturating_sub(self.cycles).max(1);
        Clock { origin: self.cycles, scale: ((nanos << 32) / u128::from(cycles)) as u64, latest: 0 }
    }
}

/// Gives monotonic nanoseconds from the cycle counter, without a system call. Clones give the same time.
#[derive(Clone)]
pub struct Clock {
    origin: u64,
    /// Nanoseconds a cycle, with 32 fractional bits.
    scale: u64,
    latest: u64,
}

impl Clock {
    /// Creates a clock that always reads `time`, for simulations.
    pub fn stopped_at(time: u64) -> Self {
        Self { origin: 0, scale: 0, latest: time }
    }

    /// The system's `CLOCK_TAI` less this clock, in nanoseconds.
    pub fn system_tai_offset(&mut self) -> i64 {
        let mut bracket = |_| {
            let (before, tai, after) = (self.now(), system_time(libc::CLOCK_TAI), self.now());
            (after - before, tai - before.midpoint(after) as i64)
        };
        let first = bracket(0);
        (0..3).map(bracket).fold(first, Ord::min).1
    }

    /// The nanoseconds since calibration began. The result never decreases.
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

/// Whether the kernel's TAI offset is unset, so that `CLOCK_TAI` gives UTC.
pub fn tai_is_utc() -> bool {
    system_time(libc::CLOCK_TAI) - system_time(libc::CLOCK_REALTIME) < 500_000_000
}

fn system_time(clock: libc::clockid_t) -> i64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call, which only writes to it.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}
