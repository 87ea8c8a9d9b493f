//! Finds a frame rate from the steps of RTP timestamps that may jitter or jump.

use crate::FrameRate;

const RTP_CLOCK: f64 = crate::rate::RTP_CLOCK as f64;
/// The number of timestamp steps that are kept.
const MAX_STEPS: usize = 256;
/// This many steps in a row show a new rate, if the timestamps are exact.
const EXACT_STEPS: usize = 3;
/// This many steps in a row show a new rate, if the timestamps jitter.
const JITTERY_STEPS: usize = 8;
/// With at least this many steps, their spread shows how accurate their mean is.
const MIN_RELIABLE_STEPS: usize = 16;
/// The fraction by which a sender's clock may differ from the broadcast rate that it intends.
const MAX_CLOCK_ERROR: f64 = 3e-4;

/// Estimates the frame rate from the mean step between RTP timestamps. A single step of another size counts
/// as a jump, and does not change the rate.
#[derive(Clone)]
pub struct RateEstimator {
    /// The latest steps in 90 kHz ticks, oldest first.
    steps: [u32; MAX_STEPS],
    count: usize,
    rate: Option<FrameRate>,
    /// Whether the rate rests on so few steps that any better estimate replaces it.
    is_guess: bool,
    changes: u32,
}

/// A mean step, and how far from it the true one may be.
struct Estimate {
    ticks: f64,
    error: f64,
}

impl Estimate {
    fn allows(&self, rate: FrameRate) -> bool {
        (ticks_of(rate) - self.ticks).abs() <= self.error
    }

    fn rate(&self) -> Option<FrameRate> {
        let distance = |rate: &FrameRate| (ticks_of(*rate) - self.ticks).abs();
        let broadcast = FrameRate::broadcast_rates().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let whole_rate = FrameRate::new((RTP_CLOCK / self.ticks).round() as u32, 1);
        let whole_step = FrameRate::new(RTP_CLOCK as u32, self.ticks.round() as u32);
        let round = [broadcast, whole_rate, whole_step].into_iter().flatten().find(|&rate| self.allows(rate));
        round.or_else(|| FrameRate::new((RTP_CLOCK * 1000.0 / self.ticks).round() as u32, 1000))
    }
}

fn ticks_of(rate: FrameRate) -> f64 {
    RTP_CLOCK / rate.per_second()
}

/// Returns the value at index `rank` in ascending order.
fn ranked(values: impl Iterator<Item = u32>, rank: usize) -> u32 {
    let mut sorted = [0; MAX_STEPS];
    let count = sorted.iter_mut().zip(values).map(|(slot, value)| *slot = value).count();
    *sorted[..count.max(1)].select_nth_unstable(rank).1
}

/// The median step, and how far a step may be from it without being a jump.
fn median_and_tolerance(steps: &[u32]) -> (u32, u32) {
    let last = steps.len().saturating_sub(1);
    let middle = ranked(steps.iter().copied(), last / 2);
    let deviation = |rank| ranked(steps.iter().map(|step| step.abs_diff(middle)), rank);
    // Jumps are rare. What recurs is jitter, as from a coarse clock, unless it is as long as a skipped frame.
    let recurring = Some(deviation(last - last.div_ceil(10))).filter(|&ticks| ticks < middle / 4 * 3);
    (middle, (2 + 8 * deviation(last / 2)).max(recurring.unwrap_or(0) * 9 / 8).max(middle / 100))
}

/// Fits a line through the timestamps, by least squares.
fn estimate(steps: &[u32]) -> Estimate {
    let (middle, jitter) = median_and_tolerance(steps);
    let phases = || {
        let deviations = steps.iter().filter(|step| step.abs_diff(middle) <= jitter);
        let phases = deviations.scan(0.0, |phase, &step| {
            *phase += f64::from(step) - f64::from(middle);
            Some(*phase)
        });
        (0..).map(f64::from).zip([0.0].into_iter().chain(phases))
    };
    let (count, sum) = phases().fold((0.0, 0.0), |(count, sum), (_, phase)| (count + 1.0, sum + phase));
    let centred = || phases().map(move |(frame, phase)| (frame - (count - 1.0) / 2.0, phase - sum / count));
    let spread = count * (count * count - 1.0) / 12.0;
    let slope = centred().map(|(frame, phase)| frame * phase).sum::<f64>() / spread;
    let residue: f64 = centred().map(|(frame, phase)| (phase - slope * frame).powi(2)).sum();
    let deviation = (residue / (count - 2.0).max(1.0) / spread).sqrt();
    // Jumps too small to stand out are spread over all the steps. Several are told from jitter by being rare.
    let deviations = || steps.iter().map(|step| step.abs_diff(middle)).filter(|&by| by <= jitter);
    let largest = deviations().max().unwrap_or(0);
    let jumps =
        Some(deviations().filter(|&by| by > largest / 2).count()).filter(|&jumps| jumps <= steps.len() / 8);
    let unseen_jump = 2.0 * f64::from(largest.saturating_sub(1)) * jumps.unwrap_or(1) as f64 / count;
    // The first few steps say nothing of their own jitter, which is taken to be up to 2%.
    let ticks = f64::from(middle) + slope;
    Estimate {
        ticks,
        error: 6.0 * deviation + unseen_jump + ticks * (MAX_CLOCK_ERROR + 0.02 / (count - 1.0).powi(2)),
    }
}

impl RateEstimator {
    /// Starts with no steps. A rate that is already `known` holds until the steps show another.
    pub fn new(known: Option<FrameRate>) -> Self {
        Self { steps: [0; MAX_STEPS], count: 0, rate: known, is_guess: known.is_none(), changes: 0 }
    }

    /// The current rate. It changes only when the steps no longer fit it.
    pub fn rate(&self) -> Option<FrameRate> {
        self.rate
    }

    /// The rate that fits the latest steps best.
    pub fn best_rate(&self) -> Option<FrameRate> {
        estimate(self.steps[..self.count].first().map(|_| &self.steps[..self.count])?).rate()
    }

    /// How many times the steps have settled on another size.
    pub fn changes(&self) -> u32 {
        self.changes
    }

    /// Takes the step from one frame's timestamp to the next, on the 90 kHz clock.
    pub fn add(&mut self, ticks: u32) {
        if FrameRate::new(RTP_CLOCK as u32, ticks).is_none() {
            return;
        }
        if self.count == MAX_STEPS {
            self.steps.copy_within(MAX_STEPS / 4.., 0);
            self.count -= MAX_STEPS / 4;
        }
        self.steps[self.count] = ticks;
        self.count += 1;
        self.is_guess &= self.count <= MIN_RELIABLE_STEPS;
        // Exact timestamps return here, without the cost of an estimate.
        if !self.is_guess && self.rate.is_some_and(|rate| rate.fits(ticks)) {
            return;
        }
        if let Some(kept) = self.rate.and_then(|rate| self.steps_of_another_rate(rate)) {
            self.steps.copy_within(self.count - kept..self.count, 0);
            self.changes += u32::from(self.count > kept + 1);
            (self.count, self.is_guess) = (kept, true);
        }
        if self.is_guess || self.count >= MIN_RELIABLE_STEPS {
            let mut estimate = estimate(&self.steps[..self.count]);
            // The spread of a few steps may be small by chance, which must not overturn a rate.
            if !self.is_guess && self.count < 4 * MIN_RELIABLE_STEPS {
                estimate.error *= 2.0;
            }
            if self.is_guess || self.rate.is_none_or(|rate| !estimate.allows(rate)) {
                self.rate = estimate.rate().or(self.rate);
            }
        }
    }

    /// If the latest steps are all clearly longer than those of `rate`, or all shorter, returns how many they
    /// are.
    fn steps_of_another_rate(&self, rate: FrameRate) -> Option<usize> {
        let expected = ticks_of(rate);
        let differ = |steps: &[u32], by: f64| {
            [1.0, -1.0].iter().any(|sign| steps.iter().all(|&step| sign * (f64::from(step) - expected) > by))
        };
        let split = |latest: usize| Some(self.steps[..self.count].split_at(self.count.checked_sub(latest)?));
        let (earlier, latest) = split(EXACT_STEPS)?;
        let is_exact = latest.iter().all(|step| step.abs_diff(latest[0]) <= 1);
        // Without earlier steps to show the jitter, these may be alike by chance.
        let least = expected / if earlier.len() < EXACT_STEPS { 10.0 } else { 50.0 };
        if is_exact && differ(latest, least.max(median_and_tolerance(earlier).1.into())) {
            return Some(EXACT_STEPS);
        }
        differ(split(JITTERY_STEPS)?.1, expected / 50.0).then_some(JITTERY_STEPS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps of timestamps that are each up to `jitter` ticks off.
    fn steps(rate: FrameRate, jitter: u64, seed: u64) -> impl Iterator<Item = u32> {
        let mix = |value: u64| (value ^ value >> 31).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let stamp = move |frame: u64| {
            rate.ticks(frame) + (mix(mix(mix(frame + (seed << 32)))) >> 32) % (2 * jitter + 1)
        };
        (1..).map(move |frame| (stamp(frame) - stamp(frame - 1)) as u32)
    }

    fn rate(text: &str) -> FrameRate {
        text.parse().unwrap()
    }

    #[test]
    fn exact_timestamps_give_their_rate_at_once_and_for_good() {
        for exact in
            ["23.98", "24", "25", "29.97", "30", "50", "59.94", "60", "10", "12.5", "119.88"].map(rate)
        {
            let mut estimator = RateEstimator::new(None);
            for (frame, step) in steps(exact, 0, 0).take(600).enumerate() {
                estimator.add(step);
                assert!(
                    estimator.rate() == Some(exact) || frame < 2 && exact == rate("119.88"),
                    "{exact}, {frame}"
                );
            }
        }
    }

    #[test]
    fn jitter_and_jumps_change_no_rate() {
        for (exact, jitter, seed) in
            (0..40).flat_map(|seed| [("59.94", 5, seed), ("60", 10, seed), ("50", 180, seed)])
        {
            let (mut given, mut learnt) = (RateEstimator::new(Some(rate(exact))), RateEstimator::new(None));
            for (frame, step) in steps(rate(exact), jitter, seed).take(600).enumerate() {
                let step = if frame % 100 == 50 { step - 900 } else { step };
                given.add(step);
                learnt.add(step);
                assert_eq!(given.rate(), Some(rate(exact)), "seed {seed}, frame {frame}");
                assert!(frame < 24 || learnt.rate() == given.rate(), "{exact}, seed {seed}, frame {frame}");
            }
            assert_eq!((learnt.best_rate(), given.changes()), (Some(rate(exact)), 0));
        }
    }

    #[test]
    fn jitter_that_recurs_is_averaged() {
        let to_milliseconds = |_, ticks: u64| ticks / 90 * 90;
        let alternating = [10, 20, 400].map(|by| move |frame: u64, ticks: u64| ticks + frame % 2 * by);
        let jitters =
            alternating.iter().map(|it| it as &dyn Fn(u64, u64) -> u64).chain([&to_milliseconds as _]);
        for (jitter, exact) in
            jitters.flat_map(|it| ["23.98", "29.97", "50", "59.94", "60"].map(|text| (it, rate(text))))
        {
            let (mut given, mut learnt) = (RateEstimator::new(Some(exact)), RateEstimator::new(None));
            let stamp = |frame| jitter(frame, exact.ticks(frame));
            for frame in 1..600 {
                [&mut given, &mut learnt]
                    .into_iter()
                    .for_each(|it| it.add((stamp(frame) - stamp(frame - 1)) as u32));
                let error = learnt.rate().unwrap().per_second() / exact.per_second() - 1.0;
                assert!(
                    given.rate() == Some(exact) && (frame < 12 || error.abs() < 0.0011),
                    "{exact}, {frame}: {error}"
                );
            }
            assert_eq!(learnt.best_rate(), Some(exact));
        }
    }

    #[test]
    fn a_new_rate_is_followed() {
        for (from, to, jitter, frames) in
            [("50", "60", 0, 3), ("50", "25", 0, 3), ("25", "50", 20, 8), ("60", "59.94", 0, 260)]
        {
            let mut estimator = RateEstimator::new(None);
            steps(rate(from), jitter, 1).take(300).for_each(|step| estimator.add(step));
            steps(rate(to), jitter, 2).take(frames).for_each(|step| estimator.add(step));
            assert_eq!(estimator.rate(), Some(rate(to)));
        }
    }
}
