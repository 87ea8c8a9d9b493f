//! The subcommands that work on files.

mod console;
mod inspect;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show what a capture or .jxs file holds, and each way it departs from the standards
    Inspect(inspect::Arguments),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Inspect(arguments) => arguments.run(),
        }
    }
}
