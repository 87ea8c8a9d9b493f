//! `xsgate unpack`, which writes a capture's whole pictures as codestreams.

use std::net::SocketAddrV4;
use std::path::PathBuf;

use capture::{Output, Selection};
use engine::{InputFormat, Nanos};

use super::{flags, interrupt};
use crate::console;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A capture: pcap or pcapng, plain or gzipped
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The codestreams to write, back to back
    #[arg(value_name = "OUT.jxs")]
    output: PathBuf,
    /// The destination of the flow to unpack, if there are several
    #[arg(long, value_name = "ADDR:PORT", value_parser = flags::address)]
    flow: Option<SocketAddrV4>,
    /// Unpack two flows as one ST 2022-7 pair
    #[arg(long, value_name = "ADDR:PORT,ADDR:PORT", value_parser = flags::pair, conflicts_with = "flow")]
    merge: Option<[SocketAddrV4; 2]>,
    /// Consider only flows in this payload format [default: either]
    #[arg(long, value_name = "FORMAT", value_parser = flags::input_format())]
    input_format: Option<InputFormat>,
    /// How long a missing packet is waited for
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = flags::wait)]
    reorder_window: Nanos,
    #[command(flatten)]
    key: flags::Key,
}

impl Arguments {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let picked = self.flow.or(self.merge.map(|legs| legs[0]));
        let selection = Selection {
            flows: Vec::from_iter(picked),
            pairs: Vec::from_iter(self.merge),
            format: self.input_format,
        };
        let input = self.key.open(&self.input)?;
        let mut output = Output::create(&self.output, &self.key.inputs(&self.input))?;
        interrupt::remove_on_interrupt([&output])?;
        let stdout_is_free = !output.is_stdout();
        let pictures = capture::unpack_capture(&input, &selection, self.reorder_window, &mut output)?;
        output.finish()?;
        console::summarize(stdout_is_free, format!("{pictures} pictures\n"))
    }
}
