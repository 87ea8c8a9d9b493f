//! The test signals, with untyped errors.

use std::net::SocketAddrV4;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use config::Config;
use engine::Mode;
use jpegxs::FrameRate;
use testsignal::{BenchResult, DemoOutcome, Generated, TestCard, Verdict};

use crate::gateway::Gateway;

/// [`TestCard`], with untyped errors.
#[deprecated(note = "use `xsgate_testsignal::TestCard`")]
#[derive(Clone)]
pub struct Card {
    card: TestCard,
    /// Whether the pictures are first and second fields in turn.
    pub interlaced: bool,
}

impl Card {
    /// See [`TestCard::new`].
    pub fn new(codestreams: &[u8], rate: FrameRate, interlaced: bool) -> anyhow::Result<Self> {
        Ok(Self { card: TestCard::new(codestreams, rate, interlaced)?, interlaced })
    }

    /// See [`TestCard::bits_per_second`].
    pub fn bits_per_second(&self) -> f64 {
        self.to_test_card().bits_per_second()
    }

    fn to_test_card(&self) -> TestCard {
        let mut card = self.card.clone();
        card.interlaced = self.interlaced;
        card
    }
}

/// What [`bench()`] is to measure.
#[deprecated(note = "use `xsgate_testsignal::BenchCase`")]
pub struct BenchCase<'a> {
    /// The pictures of every stream.
    pub card: &'a Card,
    /// The mode of the output. The input has the other mode.
    pub mode: Mode,
    /// How many streams.
    pub streams: usize,
    /// How long to measure for.
    pub duration: Duration,
    /// Whether the streams are paced.
    pub paced: bool,
    /// Whether each stream has a pair in, and a pair out.
    pub paired: bool,
}

/// See [`testsignal::bench()`].
#[deprecated(note = "use `xsgate_testsignal::bench`")]
pub fn bench(case: &BenchCase) -> anyhow::Result<BenchResult> {
    let card = case.card.to_test_card();
    let mut current = testsignal::BenchCase::new(&card, case.mode, case.streams, case.duration);
    (current.paced, current.paired) = (case.paced, case.paired);
    Ok(testsignal::bench(&current)?)
}

/// See [`testsignal::demo()`].
#[deprecated(note = "use `xsgate_testsignal::demo`")]
pub fn demo(
    card: &Card,
    duration: Duration,
    progress: impl FnMut(Duration, u64),
) -> anyhow::Result<DemoOutcome> {
    Ok(testsignal::demo(&card.to_test_card(), duration, progress)?)
}

/// [`testsignal::DemoSignal`], with untyped errors.
#[deprecated(note = "use `xsgate_testsignal::DemoSignal`")]
pub struct DemoSignal(testsignal::DemoSignal);

impl DemoSignal {
    /// See [`testsignal::DemoSignal::config`].
    pub fn config(more: &str) -> Result<Config, config::Error> {
        testsignal::DemoSignal::config(more)
    }

    /// See [`testsignal::DemoSignal::start`].
    pub fn start(config: &Config, card: &Card) -> anyhow::Result<(Gateway, Self)> {
        let (gateway, signal) = testsignal::DemoSignal::start(config, &card.to_test_card())?;
        Ok((Gateway(gateway), Self(signal)))
    }

    /// See [`testsignal::DemoSignal::play`].
    pub fn play(self, stop: &AtomicBool) -> Verdict {
        self.0.play(stop)
    }
}

/// [`testsignal::TestPort`], with untyped errors.
#[deprecated(note = "use `xsgate_testsignal::TestPort`")]
pub struct TestPort(testsignal::TestPort);

impl TestPort {
    /// See [`testsignal::TestPort::open`].
    pub fn open(device: &str, core: Option<usize>, eal_arguments: &[String]) -> anyhow::Result<Self> {
        Ok(Self(testsignal::TestPort::open(device, core, eal_arguments)?))
    }

    /// See [`testsignal::TestPort::generate`].
    pub fn generate(
        &mut self,
        card: &Card,
        mode: Mode,
        flows: (SocketAddrV4, usize),
        bits_per_second: f64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> anyhow::Result<Generated> {
        Ok(self.0.generate(&card.to_test_card(), mode, flows, bits_per_second, duration, stop)?)
    }

    /// See [`testsignal::TestPort::verify`].
    pub fn verify(
        &mut self,
        card: &Card,
        flows: (SocketAddrV4, usize),
        sample: u64,
        duration: Duration,
        stop: &AtomicBool,
    ) -> Verdict {
        self.0.verify(&card.to_test_card(), flows, sample, duration, stop)
    }
}
