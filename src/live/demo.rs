use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use control::EffectiveConfig;
use indicatif::{ProgressBar, ProgressStyle};
use testsignal::DemoSignal;

use super::card::Format;
use super::service::Service;
use super::summary;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How long to send for [default: 3s; with --serve, until interrupted]
    #[arg(long, value_parser = engine::units::parse_duration)]
    duration: Option<engine::Nanos>,
    /// Keep it running in real time, behind the dashboard at this loopback address
    #[arg(long, value_name = "ADDR:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1:9134")]
    serve: Option<SocketAddr>,
}

fn serve(address: SocketAddr, duration: Option<Duration>) -> anyhow::Result<()> {
    ensure!(
        address.ip().is_loopback(),
        "the demo has no token, so it listens only on loopback; use 127.0.0.1"
    );
    let service = Service::prepare(EffectiveConfig::of(DemoSignal::config(&format!(
        "control = {{ listen = '{address}', name = 'xsgate demo' }}"
    ))?))?;
    let (stop, url) = (super::interrupted()?, service.url().unwrap_or_default());
    let (mut gateway, signal) = DemoSignal::start(service.config(), &Format::Progressive.card()?)?;
    let serving = service.start(&mut gateway)?;
    tracing::info!("ready: the dashboard is at {url}/ until Ctrl-C");
    let verdict = std::thread::scope(|scope| {
        let player = scope.spawn(|| signal.play(&stop));
        gateway.supervise(duration, &stop);
        stop.store(true, Release);
        player.join().map_err(|_| anyhow!("the demo's sender crashed"))
    })?;
    summary::write(&mut stdout(), &serving.stop(gateway)?)?;
    Ok(writeln!(stdout(), "{} pictures verified, {} not", verdict.pictures_exact, verdict.pictures_wrong)?)
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let duration = arguments.duration.map(Duration::from_nanos);
    if let Some(address) = arguments.serve {
        return serve(address, duration);
    }
    let duration = duration.unwrap_or(Duration::from_secs(3));
    eprintln!("Sending the 1080p test card through a DPDK worker: codestream → slice → codestream");
    let bar = ProgressBar::new(duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{bar:30} {msg}")?);
    let outcome = testsignal::demo(&Format::Progressive.card()?, duration, |elapsed, pictures| {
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
