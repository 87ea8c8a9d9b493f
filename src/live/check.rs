use std::path::PathBuf;

use control::{Listener, Plan};

use crate::console::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration, a TOML file
    config: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let plan = Plan::load(&arguments.config)?;
    let config = plan.config();
    Listener::check(&config.control)?;
    let (ports, streams) = (counted(config.ports.len(), "port"), counted(config.streams.len(), "stream"));
    let saved =
        (plan.changes() > 0).then(|| format!(", after {} made over HTTP", counted(plan.changes(), "change")));
    console::print(format!("ok: {ports}, {streams}{}\n", saved.unwrap_or_default()))
}
