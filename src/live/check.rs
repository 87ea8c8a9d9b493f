use std::io::{Write, stdout};
use std::path::PathBuf;

use config::Config;

use super::summary::counted;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration, a TOML file
    config: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(&arguments.config)?;
    let (ports, streams) = (counted(config.ports.len(), "port"), counted(config.streams.len(), "stream"));
    Ok(writeln!(stdout(), "ok: {ports}, {streams}")?)
}
