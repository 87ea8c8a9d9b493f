//! The `xsgate` command line: one file a subcommand, with the work done in `crates/`.

mod console;
mod live;
mod offline;
mod operate;
mod thumbnail;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How the log on stderr is written
    #[arg(long, global = true, default_value = "text", value_name = "FORMAT", help_heading = "Logging")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Offline(offline::Command),
    #[command(flatten)]
    Operate(operate::Command),
    #[command(name = thumbnail::DECODER, hide = true)]
    Decoder(thumbnail::DecoderArguments),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // The DNS library warns at every lookup for as long as a name server is down. The PTP library traces
    // every message, and warns of each one that a redundant network repeats.
    let silenced = [("hickory", LevelFilter::OFF), ("statime", LevelFilter::OFF)];
    let targets = Targets::new().with_default(Level::INFO).with_targets(silenced);
    match cli.log_format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).finish().with(targets).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(targets).init(),
    }
    let outcome = match cli.command {
        Command::Live(command) => command.run(),
        Command::Offline(command) => command.run(),
        Command::Operate(command) => command.run(),
        Command::Decoder(arguments) => arguments.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            match cli.log_format {
                LogFormat::Text => eprintln!("error: {error:#}"),
                LogFormat::Json => tracing::error!("{error:#}"),
            }
            ExitCode::FAILURE
        }
    }
}
