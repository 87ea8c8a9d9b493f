//! From a file's bytes to a checked configuration.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::check::check;
use crate::{Config, Control, Device, Error, MAX_FILE_SIZE};

fn read(file: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|opened| opened.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::Unreadable(file.into(), error))?;
    if bytes.len() > MAX_FILE_SIZE {
        return Err(Error::TooLarge(file.into()));
    }
    Ok(sdp::decode(&bytes).to_string())
}

impl Control {
    /// Reads only the `[control]` table of a configuration, and does not check it. This is for a client,
    /// which may lack permission to read the other files that the configuration names.
    pub fn load(file: &Path) -> Result<Self, Error> {
        #[derive(serde::Deserialize)]
        struct Part {
            #[serde(default)]
            control: Control,
        }
        let text = read(file)?;
        let Part { mut control } =
            toml::from_str(&text).map_err(|error| Error::of_toml(file, &text, &error))?;
        control.resolve_paths(file.parent().unwrap_or(Path::new("")));
        Ok(control)
    }
}

impl Config {
    /// Reads a TOML file, and [parses](Self::parse) it.
    pub fn load(file: &Path) -> Result<Self, Error> {
        Self::parse(&read(file)?, file)
    }

    /// Parses and checks a configuration, and reads the SDP files that it names. `file` names the text in
    /// errors, and paths are relative to its folder.
    pub fn parse(text: &str, file: &Path) -> Result<Self, Error> {
        if text.contains('\0') {
            return Err(Error::NotText(file.into()));
        }
        let mut config: Self = toml::from_str(text).map_err(|error| Error::of_toml(file, text, &error))?;
        let folder = file.parent().unwrap_or(Path::new(""));
        config.keep_tables(text);
        config.control.resolve_paths(folder);
        for port in &mut config.ports {
            if let Device::Virtual(device) = &mut port.device {
                device.resolve_paths(folder);
            }
        }
        let resolved = config.streams.iter_mut().enumerate().try_for_each(|(index, stream)| {
            stream.resolve_descriptions(folder).map_err(|fault| fault.in_stream(index))
        });
        resolved
            .and_then(|()| check(&config))
            .and_then(|()| config.control.check(file))
            .and_then(|()| config.nmos.check(config.control.listen.is_some()))
            .map_err(|fault| Error::at(file, text, locate(text, &fault.path()), fault.message))?;
        Ok(config)
    }
}

/// Where a key such as `stream.2.input.0.port` is written, or else the table that lacks it.
fn locate(text: &str, key: &str) -> Option<Range<usize>> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut span) = (&root, None);
    for step in key.split('.') {
        let found = match step.parse::<usize>() {
            Ok(index) => value.get(index),
            Err(_) => value.get(step),
        };
        let Some(found) = found else { break };
        (value, span) = (found.get_ref(), Some(found.span()));
    }
    span
}
