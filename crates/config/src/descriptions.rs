//! Fills in inputs from their SDP files, and resolves the paths that a stream names.

use std::path::Path;

use engine::{InputFormat, Uncarried};
use sdp::Description;

use crate::fault::Fault;
use crate::{FecKeys, Flow, Input, Stream};

/// Why a stream cannot take what an SDP describes.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SdpError {
    /// The SDP cannot be read, or describes something that cannot be converted.
    #[error(transparent)]
    Sdp(#[from] sdp::Error),
    /// The stream's mode cannot carry the video.
    #[error(transparent)]
    Uncarried(#[from] Uncarried),
    /// The SDP's payload format (the first field) differs from the stream's `input_format` (the second).
    #[error("it describes {0}, but `input_format` is {1}; remove that key")]
    OtherFormat(InputFormat, InputFormat),
}

impl Stream {
    /// Returns the description that was `read`, if this stream can take what it describes.
    pub fn check_sdp(&self, read: Result<Description, sdp::Error>) -> Result<Description, SdpError> {
        let description = read?;
        if self.mode == engine::Mode::Passthrough {
            return Ok(description);
        }
        description.check_convertible()?;
        engine::Settings::new(self.mode, 1).check(description.is_interlaced())?;
        match self.input_format.zip(description.payload_format()) {
            Some((given, described)) if given != described => Err(SdpError::OtherFormat(described, given)),
            _ => Ok(description),
        }
    }

    /// Reads the inputs' descriptions and the key files, and resolves relative paths against `folder`.
    pub(crate) fn resolve_descriptions(&mut self, folder: &Path) -> Result<(), Fault> {
        let files = self
            .inputs
            .iter_mut()
            .map(|input| &mut input.sdp)
            .chain(self.outputs.iter_mut().map(|output| &mut output.sdp));
        files.flatten().for_each(|file| *file = folder.join(&file));

        let mut parity = [None, None];
        for number in 0..self.inputs.len().min(2) {
            let fault = |key: &str, message: String| Fault::new(format!("input.{number}.{key}"), message);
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
            let description =
                self.check_sdp(read).map_err(|error| fault(key, format!("{origin}: {error}")))?;
            // Two inputs that name one file take a leg each; one input takes both.
            let named = |leg: usize| (&self.inputs[leg].sdp, &self.inputs[leg].sdp_text);
            let is_second_leg = number == 1 && named(0) == named(1);
            if self.inputs.len() == 1 && self.inputs[0].address == Flow::UNSET && description.legs.len() == 2
            {
                let second = self.inputs[0].clone().filled_from(&description.legs[1]);
                parity[1] = parity_of(&description, 1);
                self.inputs.push(second);
            }
            let leg = usize::from(is_second_leg).min(description.legs.len() - 1);
            self.inputs[number] = self.inputs[number].clone().filled_from(&description.legs[leg]);
            parity[number] = parity_of(&description, leg);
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
        self.resolve_protection(folder, parity)?;
        self.nmos.transport_file = self.nmos.transport_file.as_deref().map(sdp::without_keys);
        if let Some(text) = &self.nmos.transport_file {
            let fault = |error| Fault::new("nmos.transport_file", error);
            self.description = Some(self.check_sdp(Description::parse(text.as_bytes())).map_err(fault)?);
        }
        self.inputs.iter_mut().for_each(|input| input.enabled &= self.nmos.receive);
        self.outputs.iter_mut().for_each(|output| output.enabled &= self.nmos.send);
        let Some(first) = self.outputs.iter().position(|output| output.sdp.is_some()) else { return Ok(()) };
        if self.mode == engine::Mode::Passthrough && self.description.is_none() {
            let message =
                "only its input's SDP can tell what a passthrough stream carries; give the input `sdp` too";
            return Err(Fault::new(format!("output.{first}.sdp"), message));
        }
        Ok(())
    }
}

/// The parity that a description gives a leg. Where it is at the usual ports, it follows the input's own address.
fn parity_of(description: &Description, leg: usize) -> Option<FecKeys> {
    Some(FecKeys::described(&description.protection(leg).parity?, description.legs[leg].destination))
}

impl Input {
    /// Takes the address and source from an SDP's leg, unless the configuration gives them.
    fn filled_from(self, leg: &sdp::Leg) -> Self {
        let address = if self.address == Flow::UNSET { Flow(leg.destination) } else { self.address };
        Self { address, source: self.source.or(leg.source), ..self }
    }
}
