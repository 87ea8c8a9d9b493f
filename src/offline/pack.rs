//! `xsgate pack`, which makes a capture of codestreams.

use std::net::SocketAddrV4;
use std::path::PathBuf;

use capture::{Output, Packed, Packing};
use clap::value_parser;
use engine::{Mode, Settings};
use jpegxs::FrameRate;
use wire::{Mac, Route, RtpHeader};

use super::{flags, interrupt};
use crate::console;

/// These addresses are from the range that is set aside for documentation (RFC 7042).
const SOURCE_MAC: Mac = Mac([0x00, 0x00, 0x5E, 0x00, 0x53, 0x01]);
const UNICAST_MAC: Mac = Mac([0x00, 0x00, 0x5E, 0x00, 0x53, 0x02]);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Codestreams back to back, with or without boxes
    #[arg(value_name = "IN.jxs")]
    input: PathBuf,
    /// The nanosecond pcap to write
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// The packetization mode
    #[arg(long, value_parser = flags::packetization())]
    mode: Mode,
    /// Frames a second, also for interlaced video: 50, 60000/1001, 29.97
    #[arg(long)]
    rate: FrameRate,
    /// The pictures are first and second fields in turn
    #[arg(long)]
    interlaced: bool,
    /// How many times to send the file
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..))]
    repeat: u64,
    /// JPEG XS bytes in a packet, 64 to 8936 [default: 1432]
    #[arg(long, value_name = "BYTES", value_parser = flags::payload_size)]
    payload_size: Option<usize>,
    /// Where the packets go
    #[arg(long, visible_alias = "address", alias = "flow", value_name = "ADDR:PORT")]
    #[arg(default_value = "233.252.0.1:5004", value_parser = flags::address)]
    destination: SocketAddrV4,
    /// Where they come from
    #[arg(long, value_name = "ADDR:PORT", default_value = "192.0.2.1:5004", value_parser = flags::address)]
    source: SocketAddrV4,
    /// Tag the frames with this VLAN
    #[arg(long, value_name = "ID", value_parser = value_parser!(u16).range(1..=4094))]
    vlan: Option<u16>,
    /// Decimal, or hexadecimal after 0x
    #[arg(long, default_value = "0x4A585331", value_parser = flags::ssrc)]
    ssrc: u32,
    /// 96 to 127
    #[arg(long, value_name = "PT", default_value_t = 112, value_parser = value_parser!(u8).range(96..=127))]
    payload_type: u8,
    /// The first packet's sequence number
    #[arg(long, value_name = "N", default_value_t = 0)]
    sequence: u16,
    /// The first picture's RTP timestamp
    #[arg(long, value_name = "TICKS", default_value_t = 0)]
    timestamp: u32,
}

impl Arguments {
    fn packing(&self) -> Packing {
        let &Self { mode, rate, interlaced, repeat, source, destination, vlan, .. } = self;
        let &Self { ssrc, payload_type, sequence, timestamp, .. } = self;
        let host = *destination.ip();
        let destination_mac = if host.is_multicast() { Mac::of_group(host) } else { UNICAST_MAC };
        Packing {
            mode,
            payload_size: self.payload_size.unwrap_or(Settings::new(mode, 1).payload_size),
            rate,
            interlaced,
            repeat,
            route: Route {
                source_mac: SOURCE_MAC,
                destination_mac,
                source,
                destination,
                vlan,
                dscp: 0,
                ttl: 64,
            },
            first: RtpHeader { marker: false, payload_type, sequence, timestamp, ssrc },
        }
    }

    pub(super) fn run(self) -> anyhow::Result<()> {
        let packing = self.packing();
        let settings = Settings { payload_size: packing.payload_size, ..Settings::new(self.mode, 1) };
        settings.check(self.interlaced).map_err(flags::conflict)?;
        let input = console::open(&self.input)?;
        let mut output = Output::create(&self.output, &[&self.input])?;
        interrupt::remove_on_interrupt([&output])?;
        let stdout_is_free = !output.is_stdout();
        let Packed { pictures, packets } = capture::pack_codestreams(&input, &packing, &mut output)?;
        output.finish()?;
        console::summarize(
            stdout_is_free,
            format!("{}: {pictures} pictures, {packets} packets\n", self.destination),
        )
    }
}
