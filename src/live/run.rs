use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

use capture::Output;
use control::EffectiveConfig;
use supervisor::Gateway;

use super::service::Service;
use super::{summary, with_diagnosis};
use crate::console::counted;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration, a TOML file
    config: PathBuf,
    /// Stop after forwarding for this long, such as 5s [default: until SIGINT or SIGTERM]
    #[arg(long, value_parser = engine::units::parse_duration)]
    duration: Option<engine::Nanos>,
    /// Write the JSON report here at exit
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Further arguments for DPDK
    #[arg(last = true, value_name = "EAL ARGS")]
    eal: Vec<String>,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let service = Service::prepare(EffectiveConfig::read(&arguments.config)?)?;
    let interrupted = super::interrupted()?;
    // Now, so that a wrong path is not found out after months on air.
    let file =
        arguments.report.as_ref().map(|path| Output::create(path, &[&arguments.config])).transpose()?;

    let config = service.config();
    let mut gateway =
        Gateway::start(config, &arguments.eal).map_err(|error| with_diagnosis(error, config))?;
    let serving = service.start(&mut gateway)?;
    let report = gateway.report();
    tracing::info!(
        "ready: {} on {}",
        counted(report.streams.len(), "stream"),
        counted(report.workers.len(), "worker")
    );
    gateway.supervise(arguments.duration.map(Duration::from_nanos), &interrupted);
    let report = serving.stop(gateway)?;

    let report_is_on_stdout = file.as_ref().is_some_and(Output::is_stdout);
    if let Some(mut file) = file {
        writeln!(file, "{}", serde_json::to_string_pretty(&report)?)
            .map_err(|error| file.unwritable(error))?;
        file.finish()?;
    }
    if !report_is_on_stdout {
        // A closed pipe must not turn a clean stop into a failure.
        let _ = summary::write(&mut stdout(), &report);
    }
    Ok(())
}
