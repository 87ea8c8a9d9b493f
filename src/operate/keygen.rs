//! `xsgate keygen`, which writes a key file for SRTP.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::console;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The file to write, which must not exist. Only its owner can read it
    file: PathBuf,
    /// The length of the AES key
    #[arg(long, default_value = "128", value_parser = PossibleValuesParser::new(["128", "256"]).try_map(|bits| bits.parse::<u16>()))]
    bits: u16,
}

pub(super) fn run(Arguments { file, bits }: &Arguments) -> anyhow::Result<()> {
    srtp::Keys::generate(file, *bits == 256)?;
    console::print(format!("wrote a key for AES-{bits}-GCM to {}\n", file.display()))
}
