//! Fills in inputs from their SDP files, and resolves the paths that a stream names.

use std::path::Path;

use engine::{InputFormat, Uncarried};
use sdp::Description;

use crate::fault::Fault;
use crate::protection::Direction;
use crate::{FecKeys, Flow, Input, Protection, Stream};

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

    /// Fills in the flows of `input` or `backup`, which `side` names. Returns them, and the first description they have.
    fn resolve_inputs(
        &self,
        side: &str,
        mut inputs: Vec<Input>,
        folder: &Path,
    ) -> Result<(Vec<Input>, Option<Description>), Fault> {
        inputs.iter_mut().flat_map(|input| &mut input.sdp).for_each(|file| *file = folder.join(&file));
        let (mut parity, mut first) = ([None, None], None);
        for number in 0..inputs.len().min(2) {
            let fault = |key: &str, message: String| Fault::new(format!("{side}.{number}.{key}"), message);
            let (key, origin, read) = match (&inputs[number].sdp, &inputs[number].sdp_text) {
                (Some(_), Some(_)) => {
                    return Err(fault("sdp_text", "give `sdp` or `sdp_text`, not both".into()));
                }
                (Some(file), None) => ("sdp", file.display().to_string(), Description::load(file)),
                (None, Some(text)) => ("sdp_text", "the SDP".into(), Description::parse(text.as_bytes())),
                (None, None) if inputs[number].address == Flow::UNSET => {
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
            let named = |leg: usize| (&inputs[leg].sdp, &inputs[leg].sdp_text);
            let is_second_leg = number == 1 && named(0) == named(1);
            if inputs.len() == 1 && inputs[0].address == Flow::UNSET && description.legs.len() == 2 {
                parity[1] = parity_of(&description, 1);
                inputs.push(inputs[0].clone().filled_from(&description.legs[1]));
            }
            let leg = usize::from(is_second_leg).min(description.legs.len() - 1);
            inputs[number] = inputs[number].clone().filled_from(&description.legs[leg]);
            parity[number] = parity_of(&description, leg);
            if !inputs[number].address.is_usable()
                || !description.legs.iter().skip(1).all(|leg| Flow(leg.destination).is_usable())
            {
                return Err(fault(
                    key,
                    format!("{origin} gives no address or port to receive on; set `address`"),
                ));
            }
            first.get_or_insert(description);
        }
        for ((leg, input), described) in inputs.iter_mut().enumerate().zip(parity) {
            input.protection =
                input.resolve_protection(described, folder).map_err(|it| it.in_flow(side, leg))?;
            input.enabled &= self.nmos.receive;
        }
        Ok((inputs, first))
    }

    /// Reads the inputs' descriptions and the key files, and resolves relative paths against `folder`.
    pub(crate) fn resolve_descriptions(&mut self, folder: &Path) -> Result<(), Fault> {
        self.outputs
            .iter_mut()
            .flat_map(|output| &mut output.sdp)
            .for_each(|file| *file = folder.join(&file));
        let (inputs, description) = self.resolve_inputs("input", self.inputs.clone(), folder)?;
        let (backup, of_backup) = self.resolve_inputs("backup", self.backup.clone(), folder)?;
        (self.inputs, self.backup, self.description) = (inputs, backup, description.or(of_backup));
        self.resolve_output_protection(folder)?;
        self.nmos.transport_file = self.nmos.transport_file.as_deref().map(sdp::without_keys);
        if let Some(text) = &self.nmos.transport_file {
            let fault = |error| Fault::new("nmos.transport_file", error);
            self.description = Some(self.check_sdp(Description::parse(text.as_bytes())).map_err(fault)?);
        }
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
    /// Checks the input's protection, and reads its key file. `described` is the parity that its SDP gives it.
    fn resolve_protection(&self, described: Option<FecKeys>, folder: &Path) -> Result<Protection, Fault> {
        let key_file = self.srtp_key_file.as_ref().map(|file| folder.join(file));
        let with =
            |fec| Protection::resolve(fec, self.rist, key_file.as_deref(), self.address, Direction::In);
        match described.filter(|_| self.fec.is_none()).and_then(|keys| with(Some(keys)).ok()) {
            Some(protection) => Ok(Protection { is_described: true, ..protection }),
            None => with(self.fec.clone()),
        }
    }

    /// Takes the address and source from an SDP's leg, unless the configuration gives them.
    fn filled_from(self, leg: &sdp::Leg) -> Self {
        let address = if self.address == Flow::UNSET { Flow(leg.destination) } else { self.address };
        Self { address, source: self.source.or(leg.source), ..self }
    }
}
