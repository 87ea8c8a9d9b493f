//! Manual pages and shell completions, made from the command line's own definition.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;

use crate::{Cli, console};

pub(super) fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "xsgate", &mut script);
    console::print(String::from_utf8(script)?)
}

pub(super) fn pages(folder: &Path) -> anyhow::Result<()> {
    clap_mangen::generate_to(Cli::command(), folder)
        .with_context(|| format!("cannot write to {}", folder.display()))
}
