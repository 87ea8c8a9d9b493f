//! `generate` and `verify`, which take the same flags.

use std::io::{Write, stdout};
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;
use engine::{MAX_STREAMS, Mode, Nanos, Settings, units};
use testsignal::{TestPort, Verified};

use super::card::Format;
use super::interrupted;

#[derive(clap::Args)]
struct Signal {
    /// A PCI address, a DPDK virtual device or a Linux interface
    #[arg(long)]
    device: String,
    /// The first stream's destination; further streams take every second UDP port
    #[arg(long, value_name = "ADDR:PORT", default_value = "233.252.0.1:5004")]
    address: SocketAddrV4,
    /// Make each stream an ST 2022-7 pair; this is the first stream's destination on the second leg
    #[arg(long, value_name = "ADDR:PORT")]
    second_address: Option<SocketAddrV4>,
    /// How many streams
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=MAX_STREAMS as i64))]
    streams: u16,
    /// The test card
    #[arg(long, default_value = "1080p")]
    format: Format,
    /// Stop after this long, or at SIGINT or SIGTERM
    #[arg(long, default_value = "10s", value_parser = units::parse_duration)]
    duration: Nanos,
    /// The core to run on [default: the last]
    #[arg(long)]
    core: Option<usize>,
    /// Further arguments for DPDK
    #[arg(last = true, value_name = "EAL ARGS")]
    eal: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Generate {
    /// The packetization mode
    #[arg(long, default_value = "codestream", value_parser = crate::offline::packetization())]
    mode: Mode,
    /// JPEG XS bits a second of all the streams together, such as 10Gb/s [default: real time]
    #[arg(long, value_parser = units::parse_bit_rate)]
    speed: Option<u64>,
    #[command(flatten)]
    signal: Signal,
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// Compare one picture in this many; loss is seen in all
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..))]
    sample: u64,
    #[command(flatten)]
    signal: Signal,
}

impl Signal {
    fn open(&self) -> anyhow::Result<(TestPort, (SocketAddrV4, usize), Duration)> {
        for (flag, address) in [("address", Some(self.address)), ("second-address", self.second_address)] {
            let fits = address.is_none_or(|address| address.port().checked_add(2 * self.streams).is_some());
            ensure!(fits, "the streams run out of UDP ports; lower --{flag}");
        }
        let overlaps = |second: SocketAddrV4| {
            let apart = second.port().abs_diff(self.address.port());
            second.ip() == self.address.ip() && apart.is_multiple_of(2) && apart < 2 * self.streams
        };
        ensure!(
            !self.second_address.is_some_and(overlaps),
            "the two legs would share a destination; give --second-address another IP address"
        );
        let mut port = TestPort::open(&self.device, self.core, &self.eal)?;
        self.second_address.into_iter().for_each(|address| port.set_second_leg(address));
        tracing::info!("ready");
        Ok((port, (self.address, self.streams.into()), Duration::from_nanos(self.duration)))
    }
}

pub(super) fn generate(arguments: &Generate) -> anyhow::Result<()> {
    let (card, stop) = (arguments.signal.format.card()?, interrupted()?);
    Settings::new(arguments.mode, 1).check(card.interlaced)?;
    let (mut port, flows, duration) = arguments.signal.open()?;
    let speed = arguments.speed.map_or(card.bits_per_second() * flows.1 as f64, |speed| speed as f64);
    let generated = port.generate(&card, arguments.mode, flows, speed, duration, &stop)?;
    Ok(writeln!(stdout(), "{}", serde_json::to_string_pretty(&generated)?)?)
}

pub(super) fn verify(arguments: &Verify) -> anyhow::Result<()> {
    let (card, stop) = (arguments.signal.format.card()?, interrupted()?);
    let (mut port, flows, duration) = arguments.signal.open()?;
    let verified = port.receive(&card, flows, arguments.sample, duration, &stop);
    writeln!(stdout(), "{}", serde_json::to_string_pretty(&verified)?)?;
    let Verified { verdict, flows_incomplete, .. } = verified;
    ensure!(verdict.packets > 0, "nothing arrived for {}; check --address", flows.0);
    ensure!(
        flows_incomplete == 0,
        "{flows_incomplete} of the flows stopped or never arrived; check the sender, --streams and both addresses"
    );
    ensure!(
        verdict.is_perfect(),
        "packets were lost, or pictures differ from the {} test card",
        arguments.signal.format.name()
    );
    Ok(())
}
