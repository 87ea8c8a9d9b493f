//! `xsgate sdp`, which writes, converts and answers session descriptions.

use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};
use capture::Selection;
use engine::{Mode, Pacing, Settings};
use sdp::{Cadence, Description};

use super::flags;
use crate::console;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Describe a captured flow, from its payload
    Describe {
        capture: PathBuf,
        /// The flow to this destination, if there are several
        #[arg(long, value_name = "ADDR:PORT", value_parser = flags::address)]
        flow: Option<SocketAddrV4>,
        /// Two flows, as one ST 2022-7 pair
        #[arg(long, value_name = "ADDR:PORT,ADDR:PORT", value_parser = flags::pair, conflicts_with = "flow")]
        merge: Option<[SocketAddrV4; 2]>,
        #[command(flatten)]
        key: flags::Key,
    },
    /// Describe a stream as it is after conversion
    Convert {
        file: PathBuf,
        /// The new packetization mode
        #[arg(long, value_parser = flags::packetization())]
        to: Mode,
        /// How the converted stream is paced
        #[arg(long, default_value = "off", value_parser = flags::word::<Pacing>(Pacing::WORDS))]
        pacing: Pacing,
        /// Every picture is filled up to one packet count
        #[arg(long)]
        constant_packets: bool,
    },
    /// Answer an offer
    Answer {
        offer: PathBuf,
        /// Where to receive a unicast stream, for each leg [default: where the offer says]
        #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', value_parser = flags::address)]
        address: Vec<SocketAddrV4>,
    },
}

pub(super) fn load(path: &Path) -> anyhow::Result<Description> {
    let description = Description::load(path).with_context(|| path.display().to_string())?;
    description.warnings().iter().for_each(|warning| tracing::warn!("{}: {warning}", path.display()));
    Ok(description)
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Describe { capture, flow, merge, key } => {
                let selection = Selection {
                    flows: flow.into_iter().collect(),
                    pairs: merge.into_iter().collect(),
                    format: None,
                };
                console::print(capture::describe_flow(&key.open(&capture)?, &selection)?)
            }
            Self::Convert { file, to, pacing, constant_packets } => {
                let description = load(&file)?;
                description.check_convertible().with_context(|| file.display().to_string())?;
                let settings = Settings { constant_packets, ..Settings::new(to, 1) };
                settings.check(description.is_interlaced()).with_context(|| file.display().to_string())?;
                if (to, pacing) == (Mode::Draft2018, Pacing::Off) {
                    tracing::warn!(
                        "the draft requires TP, which only a paced stream can state; add --pacing"
                    );
                }
                console::print(description.converted(Cadence {
                    mode: to,
                    pacing,
                    constant: constant_packets,
                }))
            }
            Self::Answer { offer, address } => {
                let answer = load(&offer)?.answer(&address, SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
                console::print(&answer)?;
                match answer.refusal {
                    Some(reason) => bail!("{}: the offer is rejected: {reason}", offer.display()),
                    None => Ok(()),
                }
            }
        }
    }
}
