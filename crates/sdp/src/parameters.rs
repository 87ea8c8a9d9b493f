//! The parameters of `a=fmtp` (RFC 9134, section 7.1; ST 2110-10, -21 and -22).

use std::fmt;

use jpegxs::FrameRate;
use serde::{Serialize, Serializer};

/// The values that a parameter may have.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Number(u32, u32),
    OneOf(&'static [&'static str]),
    Rate,
    /// Any name is accepted, since each edition of the standard adds profiles and levels.
    Name,
    Flag,
}

#[rustfmt::skip]
const KNOWN: [(&str, Kind); 23] = [
    ("packetmode", Kind::Number(0, 1)),
    ("transmode", Kind::Number(0, 1)),
    ("profile", Kind::Name),
    ("level", Kind::Name),
    ("sublevel", Kind::Name),
    ("fbblevel", Kind::Name),
    ("depth", Kind::Number(1, 32)),
    ("width", Kind::Number(1, 32_767)),
    ("height", Kind::Number(1, 32_767)),
    ("exactframerate", Kind::Rate),
    ("interlace", Kind::Flag),
    ("segmented", Kind::Flag),
    ("sampling", Kind::OneOf(&[
        "YCbCr-4:4:4", "YCbCr-4:2:2", "YCbCr-4:2:0", "CLYCbCr-4:4:4", "CLYCbCr-4:2:2", "CLYCbCr-4:2:0",
        "ICtCp-4:4:4", "ICtCp-4:2:2", "ICtCp-4:2:0", "RGB", "XYZ", "KEY", "UNSPECIFIED",
    ])),
    ("colorimetry", Kind::OneOf(&[
        "BT601-5", "BT709-2", "SMPTE240M", "BT601", "BT709", "BT2020", "BT2100", "ST2065-1", "ST2065-3", "XYZ",
        "ALPHA", "UNSPECIFIED",
    ])),
    ("TCS", Kind::OneOf(&[
        "SDR", "PQ", "HLG", "LINEAR", "BT2100LINPQ", "BT2100LINHLG", "ST2065-1", "ST428-1", "DENSITY",
        "ST2115LOGS3", "UNSPECIFIED",
    ])),
    ("RANGE", Kind::OneOf(&["NARROW", "FULLPROTECT", "FULL"])),
    ("TP", Kind::OneOf(&["2110TPN", "2110TPNL", "2110TPW"])),
    ("TSMODE", Kind::OneOf(&["SAMP", "PRES", "NEW"])),
    ("TSDELAY", Kind::Number(0, u32::MAX)),
    ("MAXUDP", Kind::Number(1, 65_535)),
    ("CMAX", Kind::Number(1, u32::MAX)),
    ("SSN", Kind::Name),
    ("IPMX", Kind::Flag),
];

/// The names and values in an `a=fmtp` line, in their order. A flag has no value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters(Vec<(String, Option<String>)>);

impl Kind {
    /// Returns the value as the standards spell it, or `None` for a flag. The error is the expected kind.
    fn check(self, value: &str) -> Result<Option<String>, Self> {
        let squeezed: String = value.split_whitespace().collect();
        match self {
            Self::Number(min, max) => {
                let number = value.parse().ok().filter(|number: &u32| (min..=max).contains(number));
                number.map(|number| Some(number.to_string())).ok_or(self)
            }
            Self::OneOf(words) => {
                // `BT.709` is a common spelling.
                let word = words.iter().find(|word| word.eq_ignore_ascii_case(&squeezed.replace('.', "")));
                word.map(|&word| Some(word.into())).ok_or(self)
            }
            Self::Rate => match value.parse::<FrameRate>() {
                Ok(_) if value.contains('/') => Ok(Some(squeezed)),
                Ok(rate) => Ok(Some(rate.to_string())),
                Err(_) => Err(self),
            },
            Self::Name if squeezed.is_empty() => Err(self),
            Self::Name => Ok(Some(squeezed)),
            Self::Flag if ["", "1", "true"].contains(&value.to_lowercase().as_str()) => Ok(None),
            Self::Flag => Err(self),
        }
    }
}

/// Completes the sentence "the parameter must be …".
impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(min, max) => write!(out, "a whole number from {min} to {max}"),
            Self::OneOf(words) => write!(out, "one of {}", words.join(", ")),
            Self::Rate => out.write_str("a rate such as 50 or 60000/1001"),
            Self::Name => out.write_str("a name"),
            Self::Flag => out.write_str("there with no value, or absent"),
        }
    }
}

impl Parameters {
    /// Reads a list of parameters, and keeps them as they are.
    pub(crate) fn parse(text: &str) -> Self {
        let parameter = |item: &str| match item.split_once('=') {
            Some((name, value)) => (name.trim().into(), Some(value.trim().into())),
            None => (item.into(), None),
        };
        Self(text.split(';').map(str::trim).filter(|item| !item.is_empty()).map(parameter).collect())
    }

    /// Reads the parameters of video/jxsv. The payload overrides an odd one, so that is left out with a warning. Only a
    /// fault in `packetmode` is an error.
    pub(crate) fn of_jpeg_xs(text: &str, warnings: &mut Vec<String>) -> Result<Self, String> {
        let mut parameters = Self::default();
        for (written, value) in Self::parse(text).0 {
            let Some(&(name, kind)) = KNOWN.iter().find(|known| known.0.eq_ignore_ascii_case(&written))
            else {
                parameters.0.push((written, value));
                continue;
            };
            let item = value.as_ref().map_or(written.clone(), |value| format!("{written}={value}"));
            let value = value.as_deref().unwrap_or_default().trim_matches('"');
            let earlier = parameters.0.iter().find(|earlier| earlier.0 == name);
            let fault = match (kind.check(value), earlier) {
                (Err(expected), _) => format!("`{item}` is invalid: {name} must be {expected}"),
                (Ok(value), Some(earlier)) if earlier.1 != value => {
                    format!("{name} is given twice, with different values; remove one")
                }
                (Ok(_), Some(_)) => continue,
                (Ok(mended), None) => {
                    if let (Kind::OneOf(_), Some(mended), true) = (kind, &mended, value.contains('.')) {
                        warnings.push(format!("`{item}` is read as {name}={mended}"));
                    }
                    parameters.0.push((name.into(), mended));
                    continue;
                }
            };
            if name == "packetmode" {
                return Err(fault);
            }
            warnings.push(format!("{fault} (it is ignored)"));
        }
        // RFC 9134 forbids the next two combinations, in sections 7.1 and 4.3.
        if parameters.has("segmented") && !parameters.has("interlace") {
            parameters.remove(&["segmented"]);
            warnings.push("`segmented` is invalid without `interlace` (it is ignored)".into());
        }
        if (parameters.get("packetmode"), parameters.get("transmode")) == (Some("0"), Some("0")) {
            return Err(
                "`transmode=0` is invalid with packetmode=0: only slices may be sent out of order".into()
            );
        }
        Ok(parameters)
    }

    /// Returns a parameter's value, or `None` if it is absent or a flag. The name is case-sensitive.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|parameter| parameter.0 == name)?.1.as_deref()
    }

    /// Whether a parameter or flag is present. The name is case-sensitive.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|parameter| parameter.0 == name)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets a parameter, or removes it.
    pub(crate) fn set(&mut self, name: &str, value: Option<impl ToString>) {
        match (self.0.iter_mut().find(|parameter| parameter.0 == name), value.map(|value| value.to_string()))
        {
            (_, None) => self.0.retain(|parameter| parameter.0 != name),
            (Some(parameter), value) => parameter.1 = value,
            (None, value) => self.0.push((name.into(), value)),
        }
    }

    pub(crate) fn remove(&mut self, names: &[&str]) {
        self.0.retain(|parameter| !names.iter().any(|name| name.eq_ignore_ascii_case(&parameter.0)));
    }

    pub(crate) fn forget_unknown(&mut self) {
        self.0.retain(|parameter| KNOWN.iter().any(|known| known.0 == parameter.0));
    }

    pub(crate) fn add_flag(&mut self, name: &str, present: bool) {
        self.0.extend(present.then(|| (name.into(), None)));
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let item = |(name, value): &(String, Option<String>)| {
            value.as_ref().map_or(name.clone(), |value| format!("{name}={value}"))
        };
        // FFmpeg joins a flag to the parameter after it, so flags come last, and `interlace` last of all.
        let mut all = Vec::from_iter(&self.0);
        all.sort_by_key(|(name, value)| (name.eq_ignore_ascii_case("interlace"), value.is_none()));
        out.write_str(&all.into_iter().map(item).collect::<Vec<_>>().join("; "))
    }
}

/// Serializes as an object, in which a flag has the value null.
impl Serialize for Parameters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
