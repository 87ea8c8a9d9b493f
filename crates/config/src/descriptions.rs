//! Fills in inputs from their SDP files, and finds the outputs'.

use std::path::Path;

use sdp::Description;

use crate::check::Fault;
use crate::{Flow, Input, Stream};

impl Stream {
    /// The description that was `read`, or why this stream cannot take what it describes.
    pub fn usable(&self, read: Result<Description, sdp::Error>) -> Result<Description, String> {
        let description = read.map_err(|error| error.to_string())?;
        if self.mode == engine::Mode::Passthrough {
            return Ok(description);
        }
        description.check_convertible().map_err(|error| error.to_string())?;
        engine::Settings::new(self.mode, 1)
            .check(description.is_interlaced())
            .map_err(|error| error.to_string())?;
        match self.input_format.zip(description.payload_format()) {
            Some((given, described)) if given != described => {
                Err(format!("it describes {described}, but `input_format` is {given}; remove that key"))
            }
            _ => Ok(description),
        }
    }

    /// `index` is its place in the configuration, and `folder` is where its paths start.
    pub(crate) fn resolve_descriptions(&mut self, index: usize, folder: &Path) -> Result<(), Fault> {
        let files = self
            .inputs
            .iter_mut()
            .map(|input| &mut input.sdp)
            .chain(self.outputs.iter_mut().map(|output| &mut output.sdp));
        files.flatten().for_each(|file| *file = folder.join(&file));

        for number in 0..self.inputs.len().min(2) {
            let fault = |key: &str, message: String| Fault {
                key: format!("stream.{index}.input.{number}.{key}"),
                message,
            };
            let (key, origin, read) = match (&self.inputs[number].sdp, &self.inputs[number].sdp_text) {
                (Some(_), Some(_)) => {
                    return Err(fault("sdp_text", "give `sdp` or `sdp_text`, not both".into()));
                }
                (Some(file), None) => ("sdp", file.display().to_string(), Description::load(file)),
                (None, Some(text)) => ("sdp_text", "the SDP".into(), Description::parse(text.as_bytes())),
                (None, None) if self.inputs[number].address == Flow::UNSET => {
                    return Err(fault(
                        "address",
                        "this table needs the key `address`, or `sdp`; add one".into(),
                    ));
                }
                (None, None) => continue,
            };
            let description = self.usable(read).map_err(|error| fault(key, format!("{origin}: {error}")))?;
            // Two inputs that name one file take a leg each; one input takes both.
            let named = |leg: usize| (&self.inputs[leg].sdp, &self.inputs[leg].sdp_text);
            let is_second_leg = number == 1 && named(0) == named(1);
            if self.inputs.len() == 1 && self.inputs[0].address == Flow::UNSET && description.legs.len() == 2
            {
                let second = self.inputs[0].clone().filled_from(&description.legs[1]);
                self.inputs.push(second);
            }
            let leg = &description.legs[usize::from(is_second_leg).min(description.legs.len() - 1)];
            self.inputs[number] = self.inputs[number].clone().filled_from(leg);
            if !self.inputs[number].address.is_usable()
                || !description.legs.iter().skip(1).all(|leg| Flow(leg.destination).is_usable())
            {
                return Err(fault(
                    key,
                    format!("{origin} gives no address or port to receive on; set `address`"),
                ));
            }
            self.description.get_or_insert(description);
        }
        if let Some(text) = &self.nmos.transport_file {
            let fault = |message| Fault { key: format!("stream.{index}.nmos.transport_file"), message };
            self.description = Some(self.usable(Description::parse(text.as_bytes())).map_err(fault)?);
        }
        self.inputs.iter_mut().for_each(|input| input.enabled &= self.nmos.receive);
        self.outputs.iter_mut().for_each(|output| output.enabled &= self.nmos.send);
        let Some(first) = self.outputs.iter().position(|output| output.sdp.is_some()) else { return Ok(()) };
        if self.mode == engine::Mode::Passthrough && self.description.is_none() {
            let message =
                "only its input's SDP can tell what a passthrough stream carries; give the input `sdp` too";
            return Err(Fault { key: format!("stream.{index}.output.{first}.sdp"), message: message.into() });
        }
        Ok(())
    }
}

impl Input {
    /// Keys that are given come before the file.
    fn filled_from(self, leg: &sdp::Leg) -> Self {
        let address = if self.address == Flow::UNSET { Flow(leg.destination) } else { self.address };
        Self { address, source: self.source.or(leg.source), ..self }
    }
}
