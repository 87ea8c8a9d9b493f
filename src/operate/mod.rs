//! The subcommands that look after a gateway and its host.

mod doctor;
mod keygen;
mod manual;
mod reload;
mod status;
mod target;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Check that this host is ready, and print the command that fixes each thing that is not
    Doctor(doctor::Arguments),
    /// Show a running gateway's streams and alarms
    Status(status::Arguments),
    /// Have a running gateway apply the changes in its configuration file
    Reload(target::Target),
    /// Write a new key file for SRTP
    Keygen(keygen::Arguments),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Doctor(arguments) => doctor::run(&arguments),
            Self::Status(arguments) => status::run(&arguments),
            Self::Reload(target) => reload::run(&target),
            Self::Keygen(arguments) => keygen::run(&arguments),
            Self::Completions { shell } => manual::completions(shell),
            Self::Manual { folder } => manual::pages(&folder),
        }
    }
}
