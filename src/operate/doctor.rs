use std::path::PathBuf;

use anyhow::ensure;
use config::Config;
use host::Verdict;

use crate::console::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Check for this configuration [default: look at every NIC, and require none]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Read sys/, proc/ and dev/ under this folder, such as a copy of another host's
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = arguments.config.as_deref().map(Config::load).transpose()?;
    let findings = host::examine(&arguments.root, config.as_ref());
    if arguments.json {
        console::print(serde_json::to_string_pretty(&findings)? + "\n")?;
    } else {
        console::print(findings.iter().map(|finding| format!("{finding}\n")).collect::<String>())?;
    }
    let failures = findings.iter().filter(|finding| finding.verdict == Verdict::Failure).count();
    ensure!(failures == 0, "the gateway will not start: {} failed", counted(failures, "check"));
    Ok(())
}
