use std::io::{Write, stdout};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::card::Format;
use super::summary;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How long to send for
    #[arg(long, default_value = "3s", value_parser = engine::units::parse_duration)]
    duration: engine::Nanos,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let duration = Duration::from_nanos(arguments.duration);
    eprintln!("Sending the 1080p test card through a DPDK worker: codestream → slice → codestream");
    let bar = ProgressBar::new(duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{bar:30} {msg}")?);
    let outcome = dataplane::demo(&Format::Progressive.card()?, duration, |elapsed, pictures| {
        bar.set_position(elapsed.as_millis() as u64);
        bar.set_message(format!("{pictures} pictures verified"));
    });
    bar.finish_and_clear();
    let outcome = outcome?;

    let mut out = stdout();
    summary::write(&mut out, &outcome.report)?;
    writeln!(out, "{} pictures verified: every one came back byte for byte", outcome.pictures)?;
    Ok(writeln!(out, "The rates are those of the demo's own sender and checker, not the gateway's limit.")?)
}
