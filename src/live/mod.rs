//! The subcommands that concern a live gateway.

mod check;
mod demo;
mod run;
mod summary;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send the test card through the real workers and verify every picture; needs no NIC and no root
    Demo(demo::Arguments),
    /// Run the gateway
    Run(run::Arguments),
    /// Validate a configuration without touching a device
    Check(check::Arguments),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(arguments) => demo::run(&arguments),
            Self::Run(arguments) => run::run(&arguments),
            Self::Check(arguments) => check::run(&arguments),
        }
    }
}
