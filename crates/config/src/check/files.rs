//! No file that the gateway writes may be in use for something else.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::fault::{Fault, refuse};
use crate::values::file_identity;
use crate::{Config, Device, Port, Stream};

/// DPDK empties a file that it records to, so that must not be one that is used for anything else.
pub(super) fn capture_files(ports: &[Port]) -> Result<(), Fault> {
    let files = |key: &'static str| {
        ports.iter().enumerate().flat_map(move |(index, port)| match &port.device {
            Device::Virtual(device) => device.values(key).map(|file| (index, file_identity(file))).collect(),
            _ => Vec::new(),
        })
    };
    let mut used: Vec<PathBuf> = files("rx_pcap").map(|(_, file)| file).collect();
    for (index, file) in files("tx_pcap").filter(|(_, file)| file != Path::new("/dev/null")) {
        if used.contains(&file) {
            refuse!(
                "port.{index}.device",
                "recording would overwrite {}, which is in use; name another file",
                file.display()
            );
        }
        used.push(file);
    }
    Ok(())
}

/// An output's SDP file is overwritten, so it must belong to one output or to one pair.
pub(super) fn description_files(config: &Config) -> Result<(), Fault> {
    let read: Vec<_> = config
        .streams
        .iter()
        .flat_map(Stream::all_inputs)
        .flat_map(|input| &input.sdp)
        .map(PathBuf::as_path)
        .chain(config.streams.iter().flat_map(Stream::key_files).map(srtp::Keys::path))
        .map(file_identity)
        .collect();
    let mut written = HashMap::new();
    for (index, stream) in config.streams.iter().enumerate() {
        for (number, file) in stream
            .outputs
            .iter()
            .enumerate()
            .filter_map(|(number, output)| Some((number, output.sdp.as_ref()?)))
        {
            let (owner, legs) = written.entry(file_identity(file)).or_insert((index, 0));
            *legs += 1;
            let fault = |message| Err(Fault::new(format!("output.{number}.sdp"), message).in_stream(index));
            if *owner != index || *legs > 2 || read.contains(&file_identity(file)) {
                return fault(format!(
                    "{} is in use; only the two outputs of a pair can share a file",
                    file.display()
                ));
            }
            if file.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
                return fault(format!("the folder of {} does not exist; create it", file.display()));
            }
        }
    }
    Ok(())
}
