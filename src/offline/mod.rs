//! The subcommands that work on files.

mod convert;
mod flags;
mod inspect;
mod interrupt;
mod pack;
mod sdp;
mod unpack;

pub(crate) use flags::{Key, packetization};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Convert the JPEG XS flows of a capture, with the gateway's engine on the capture's clock
    Convert(Box<convert::Arguments>),
    /// Make a capture of JPEG XS codestreams
    Pack(pack::Arguments),
    /// Write a capture's whole pictures as bare codestreams
    Unpack(unpack::Arguments),
    /// Show what a capture, .jxs or SDP file holds, and each way it departs from the standards
    Inspect(inspect::Arguments),
    /// Write, convert or answer a session description
    #[command(subcommand)]
    Sdp(sdp::Command),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let outcome = match self {
            Self::Convert(arguments) => arguments.run(),
            Self::Pack(arguments) => arguments.run(),
            Self::Unpack(arguments) => arguments.run(),
            Self::Inspect(arguments) => arguments.run(),
            Self::Sdp(command) => command.run(),
        };
        // A usage error that is found after parsing exits with the same status as one that the parser finds.
        outcome
            .map_err(|error| error.downcast::<clap::Error>().map_or_else(|other| other, |usage| usage.exit()))
    }
}
