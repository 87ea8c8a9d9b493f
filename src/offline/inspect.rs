use std::net::SocketAddrV4;
use std::path::PathBuf;

use super::{console, flags};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A capture (pcap or pcapng, plain or gzipped) or JPEG XS codestreams
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Inspect only the flow to this destination; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', value_parser = flags::address)]
    flow: Vec<SocketAddrV4>,
}

impl Arguments {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let inspection = capture::inspect::inspect(&console::open(&self.file)?, &self.flow)?;
        if self.json {
            console::print(serde_json::to_string_pretty(&inspection)? + "\n")
        } else {
            console::print(inspection)
        }
    }
}
