//! Checks the capture files of a `net_pcap` port before DPDK opens them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use config::VirtualDevice;

use crate::error::PortError;

const LINK_ETHERNET: u8 = 1;

/// A file that the driver is to load whole, and repeat.
#[derive(Default)]
pub(super) struct LoopedFile {
    pub(super) packets: usize,
    pub(super) longest_frame: usize,
}

/// Returns the looped files, by RX queue.
pub(super) fn examine_captures(device: &VirtualDevice) -> Result<Vec<LoopedFile>, PortError> {
    let (is_looped, mut looped) = (device.values("infinite_rx").any(|value| value == "1"), Vec::new());
    for file in device.values("rx_pcap") {
        if std::fs::metadata(file).map_err(|error| PortError::Unreadable(file.into(), error))?.is_file() {
            let reader = open(file)?;
            looped.extend(is_looped.then(|| measure(file, reader)).transpose()?);
        }
    }
    for file in device.values("tx_pcap") {
        let folder = Path::new(file).parent().filter(|folder| !folder.as_os_str().is_empty());
        if folder.is_some_and(|folder| !folder.is_dir()) {
            return Err(PortError::NoFolder(file.into()));
        }
    }
    Ok(looped)
}

/// Opens a file, if it is a capture that DPDK can replay.
fn open(file: &str) -> Result<capture::Reader<File>, PortError> {
    let bad = |error| PortError::BadCapture(file.into(), error);
    let open = || File::open(file).map_err(|error| bad(error.into()));
    let (reader, mut start) = (capture::Reader::new(open()?).map_err(bad)?, Vec::new());
    open()?.take(24).read_to_end(&mut start).map_err(|error| bad(error.into()))?;
    match start[..] {
        [0x1F, 0x8B, ..] => Err(PortError::CompressedCapture(file.into())),
        [_, _, 0xB2, 0xA1, .., link, _, _, _] | [0xA1, 0xB2, .., link] if link != LINK_ETHERNET => {
            Err(PortError::NotEthernet(file.into()))
        }
        _ => Ok(reader),
    }
}

fn measure(file: &str, mut reader: capture::Reader<File>) -> Result<LoopedFile, PortError> {
    let mut looped = LoopedFile::default();
    while let Some(record) =
        reader.next_record().map_err(|error| PortError::BadCapture(file.into(), error))?
    {
        looped.packets += 1;
        looped.longest_frame = looped.longest_frame.max(record.frame.map_or(0, <[u8]>::len));
    }
    // The driver leaks a burst of buffers each time that it finds nothing to repeat.
    if looped.packets == 0 { Err(PortError::EmptyLoop(file.into())) } else { Ok(looped) }
}
