//! Fills in inputs from their SDP files, and resolves the paths that a stream names.

use std::net::SocketAddrV4;
use std::path::Path;

use engine::{InputFormat, Mode, Uncarried};
use sdp::{Description, Essence, Wanted};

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
    /// The SDP's essence (the first field) differs from the stream's `essence` (the second).
    #[error("it describes {0}, but the stream's `essence` is {1}; give it an SDP of {1}")]
    OtherEssence(Essence, Essence),
}

/// The leg that an input takes, and whether it should be received. That is the leg at the input's `address`, or
/// else the `usual` one. An input with no address whose leg is not sent stands by, with the addresses of the other.
fn leg_for(address: Flow, usual: usize, description: &Description) -> (usize, bool) {
    let used = Vec::from_iter(description.used_legs().map(|leg| leg.0));
    let has_address = |&leg: &usize| description.legs[leg].destination == address.0;
    let leg = [usual].into_iter().chain(used.iter().copied()).find(has_address).unwrap_or(usual);
    if used.contains(&leg) || address != Flow::UNSET { (leg, true) } else { (used[0], false) }
}

impl Stream {
    /// Returns the description that was `read`, if this stream can take what it describes.
    pub fn check_sdp(&self, read: Result<Description, sdp::Error>) -> Result<Description, SdpError> {
        self.check_description(read?, self.has_input_keys())
    }

    fn check_description(&self, description: Description, has_key: bool) -> Result<Description, SdpError> {
        if self.mode != Mode::Passthrough {
            description.check_readable(has_key)?;
        }
        self.check_payload(description)
    }

    /// Which stream of an SDP this one takes, if it is to receive at `address`.
    pub fn wanted(&self, address: Option<SocketAddrV4>) -> Wanted {
        let mut wanted = Wanted::default();
        wanted.essence = self.fixed_essence().or(self.description.as_ref().map(Description::essence));
        wanted.needs_jpeg_xs = self.mode != Mode::Passthrough;
        (wanted.address, wanted.is_pair) = (address, self.inputs.len() == 2);
        wanted
    }

    /// A sentence for each leg or value of the input's SDP that the stream does not use.
    pub(crate) fn sdp_warnings(&self) -> Vec<String> {
        let is_current =
            self.nmos.receive && (self.nmos.transport_file.is_some() || self.nmos.last_sdp.is_none());
        let Some(description) = self.description.as_ref().filter(|_| is_current) else { return Vec::new() };
        let mut warnings = description.warnings().to_vec();
        let enabled = self.all_inputs().filter(|input| input.enabled);
        if enabled.clone().count() < description.used_legs().count() {
            let is_taken = |leg: &sdp::Leg| {
                enabled.clone().any(|input| (input.address.0, input.source) == (leg.destination, leg.source))
            };
            let leg = description.legs.iter().rfind(|leg| !is_taken(leg)).or(description.legs.last());
            warnings.extend(leg.map(|leg| {
                let source = leg.source.map(|source| format!(" from {source}")).unwrap_or_default();
                format!(
                    "the leg{source} to {} is not received, since no enabled input takes it",
                    leg.destination
                )
            }));
        }
        if self.mode != Mode::Passthrough {
            warnings.extend(description.check_readable(self.has_input_keys()).err().map(|it| it.to_string()));
        }
        warnings
    }

    fn check_payload(&self, description: Description) -> Result<Description, SdpError> {
        if let Some(fixed) = self.fixed_essence().filter(|&fixed| fixed != description.essence()) {
            return Err(SdpError::OtherEssence(description.essence(), fixed));
        }
        if self.mode == Mode::Passthrough {
            return Ok(description);
        }
        description.check_payload()?;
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
            // Two inputs that name one file take a leg each; one input takes both.
            let named = |leg: usize| inputs.get(leg).map(|input| (&input.sdp, &input.sdp_text));
            let (share_file, address) = (named(0) == named(1), inputs[number].address);
            let mut wanted = self.wanted(Some(inputs[if share_file { 0 } else { number }].address.0));
            wanted.is_pair = share_file;
            let (key, origin, read) = match (&inputs[number].sdp, &inputs[number].sdp_text) {
                (Some(_), Some(_)) => {
                    return Err(fault("sdp_text", "give `sdp` or `sdp_text`, not both".into()));
                }
                (Some(file), None) => {
                    ("sdp", file.display().to_string(), Description::load_for(file, wanted))
                }
                (None, Some(text)) => {
                    ("sdp_text", "the SDP".into(), Description::parse_for(text.as_bytes(), wanted))
                }
                (None, None) if inputs[number].address == Flow::UNSET => {
                    return Err(fault(
                        "address",
                        "this table needs the key `address`, or `sdp`; add one".into(),
                    ));
                }
                (None, None) => continue,
            };
            let has_key = inputs[number].srtp_key_file.is_some();
            let description = read.map_err(SdpError::from).and_then(|it| self.check_description(it, has_key));
            let description = description.map_err(|error| fault(key, format!("{origin}: {error}")))?;
            let used = Vec::from_iter(description.used_legs().map(|leg| leg.0));
            if inputs.len() == 1
                && address == Flow::UNSET
                && used.len() == 2
                && Flow(description.legs[1].destination).is_usable()
            {
                parity[1] = parity_of(&description, 1);
                inputs.push(inputs[0].clone().filled_from(&description.legs[1]));
            }
            let usual = if share_file { number.min(description.legs.len() - 1) } else { used[0] };
            let (leg, is_sent) = leg_for(address, usual, &description);
            inputs[number].enabled &= is_sent;
            inputs[number] = inputs[number].clone().filled_from(&description.legs[leg]);
            parity[number] = parity_of(&description, leg);
            if !inputs[number].address.is_usable() {
                return Err(fault(
                    key,
                    format!("{origin} gives no address or port to receive on; set `address`"),
                ));
            }
            first.get_or_insert(description);
        }
        // A stream that is sent twice to one address arrives whole on one input.
        if let ([one, other], Some([a, b])) = (&mut inputs[..], first.as_ref().map(|it| &it.legs[..])) {
            other.enabled &=
                a != b || (&one.port, one.address, one.source) != (&other.port, other.address, other.source);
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
        // What a controller has set stays readable, so encryption is only a warning here.
        let last_sdp =
            self.nmos.last_sdp.as_deref().filter(|_| {
                (self.mode == Mode::Passthrough || !self.nmos.receive) && self.description.is_none()
            });
        if let Some(last) = last_sdp.and_then(|text| Description::parse(text.as_bytes()).ok()) {
            self.description = self.check_payload(last).ok();
        }
        if let Some(text) = &self.nmos.transport_file {
            let wanted = self.wanted(self.inputs.first().map(|input| input.address.0));
            let read = Description::parse_for(text.as_bytes(), wanted).map_err(SdpError::from);
            let fault = |error| Fault::new("nmos.transport_file", error);
            self.description = Some(read.and_then(|it| self.check_payload(it)).map_err(fault)?);
        }
        if self.mode != Mode::Passthrough && self.fixed_essence().is_some_and(|it| it != Essence::Video) {
            return Err(Fault::new(
                "essence",
                "only video is converted; set mode = \"passthrough\", or remove this key",
            ));
        }
        self.outputs.iter_mut().for_each(|output| output.enabled &= self.nmos.send);
        let Some(first) = self.outputs.iter().position(|output| output.sdp.is_some()) else { return Ok(()) };
        if self.mode == Mode::Passthrough && self.description.is_none() {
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
        Self { address, source: self.source.or(leg.source.filter(|source| !source.is_unspecified())), ..self }
    }
}
