use std::path::PathBuf;

use control::{EffectiveConfig, Listener};
use model::{MemoryReport, WorkerReport};
use worker::MemoryPlan;

use crate::console::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration, a TOML file
    config: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let effective = EffectiveConfig::read(&arguments.config)?;
    let config = effective.config();
    Listener::check_tls(&config.control)?;
    let (ports, streams) = (counted(config.ports.len(), "port"), counted(config.streams.len(), "stream"));
    let saved = (effective.changes() > 0)
        .then(|| format!(", after {} made over HTTP", counted(effective.changes(), "change")));
    console::print(format!("ok: {ports}, {streams}{}\n", saved.unwrap_or_default()))?;
    for warning in worker::output_warnings(config) {
        console::print(format!("warning: {warning}\n"))?;
    }
    let workers = MemoryPlan::estimate(config).worker_reports(config);
    let MemoryReport { needed_bytes, more_streams, .. } = MemoryReport::of(&workers);
    let free = |worker: &WorkerReport| (worker.core as u64, worker.mbufs_free as u64);
    console::print(format!("memory: {} MB needed\n", console::megabytes(needed_bytes as u64)))?;
    console::print(console::room(more_streams as u64, workers.iter().map(free)) + "\n")
}
