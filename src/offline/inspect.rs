//! `xsgate inspect`, which reports what a file holds.

use std::io::Write;
use std::net::SocketAddrV4;
use std::path::PathBuf;

use anyhow::Context;
use capture::Output;
use capture::inspect::{CaptureReport, Inspection};

use super::flags;
use crate::console;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A capture (pcap or pcapng, plain or gzipped), JPEG XS codestreams, or an SDP file
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw CINST and packet spacing over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Write a small JPEG of the first whole picture in a capture
    #[arg(long, value_name = "FILE.jpg")]
    thumbnail: Option<PathBuf>,
    /// Inspect only the flow to this destination; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', value_parser = flags::address)]
    flow: Vec<SocketAddrV4>,
    #[command(flatten)]
    key: flags::Key,
}

/// Gives the JSON of an SDP file a `kind`, as the JSON of a capture has.
#[derive(serde::Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Tagged<'a> {
    Sdp(&'a sdp::Description),
}

impl Arguments {
    pub(super) fn run(self) -> anyhow::Result<()> {
        if self.plot.is_none() && self.thumbnail.is_none() && sdp::Description::is_in(&self.file) {
            let description = super::sdp::load(&self.file)?;
            return match self.json {
                true => console::print(serde_json::to_string_pretty(&Tagged::Sdp(&description))? + "\n"),
                false => console::print(description.summary()),
            };
        }
        let input = self.key.open(&self.file)?;
        let inspection = capture::inspect::inspect_file(&input, &self.flow)?;
        if let Some(path) = &self.thumbnail {
            let selection = capture::Selection { flows: self.flow.clone(), ..Default::default() };
            let (codestream, is_field) = capture::first_picture(&input, &selection)?;
            let jpeg = crate::thumbnail::of_codestream(&codestream, is_field)?;
            let mut file = Output::create(path, &self.key.inputs(&self.file))?;
            file.write_all(&jpeg).map_err(|error| file.unwritable(error))?;
            file.finish()?;
        }
        if let Some(path) = &self.plot {
            let plot = inspection.plot().context(
                "there is nothing to plot: it takes a capture with three pictures or more at one rate",
            )?;
            let mut file = Output::create(path, &self.key.inputs(&self.file))?;
            write!(file, "{plot}").map_err(|error| file.unwritable(error))?;
            file.finish()?;
        }
        match self.json {
            true => console::print(serde_json::to_string_pretty(&inspection)? + "\n")?,
            false => console::print(&inspection)?,
        }
        match inspection {
            Inspection::Capture(CaptureReport { refusal: Some(error), .. }) => Err(error.into()),
            _ => Ok(()),
        }
    }
}
