//! The subcommands that concern a live gateway.

mod bench;
mod card;
mod check;
mod demo;
mod run;
mod selftest;
mod service;
mod signal;
mod summary;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use config::Config;
use signal_hook::consts::{SIGINT, SIGTERM};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send the test card through the real workers and verify every picture; needs no NIC and no root
    Demo(demo::Arguments),
    /// Run the gateway
    Run(run::Arguments),
    /// Validate a configuration without touching a device
    Check(check::Arguments),
    /// Test two ports that a cable joins: loss, rate, launch time and a live group change
    Selftest(selftest::Arguments),
    /// Measure what one core converts, by format, direction and number of streams
    Bench(bench::Arguments),
    /// Send the test card on a DPDK port
    Generate(signal::Generate),
    /// Check that the test card arrives on a DPDK port, whole and exact
    Verify(signal::Verify),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(arguments) => demo::run(&arguments),
            Self::Run(arguments) => run::run(&arguments),
            Self::Check(arguments) => check::run(&arguments),
            Self::Selftest(arguments) => selftest::run(&arguments),
            Self::Bench(arguments) => bench::run(&arguments),
            Self::Generate(arguments) => signal::generate(&arguments),
            Self::Verify(arguments) => signal::verify(&arguments),
        }
    }
}

/// A flag that SIGINT and SIGTERM set.
fn interrupted() -> std::io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// DPDK's own words seldom name the cause, which is most often in the host.
fn with_diagnosis(error: worker::SetupError, config: &Config) -> anyhow::Error {
    let findings = host::examine(Path::new("/"), Some(config));
    let failures = findings.iter().filter(|finding| finding.verdict == host::Verdict::Failure);
    anyhow::anyhow!("{error}{}", failures.map(|finding| format!("\n{finding}")).collect::<String>())
}
