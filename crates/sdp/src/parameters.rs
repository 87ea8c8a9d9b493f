//! The parameters of `a=fmtp`.

use std::fmt;

use jpegxs::FrameRate;
use serde::{Serialize, Serializer};

enum Kind {
    Number(u32, u32),
    OneOf(&'static [&'static str]),
    Rate,
    /// Such as a profile, of which each edition of the standard brings more.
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

/// Names and values in their order. A flag has no value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters(Vec<(String, Option<String>)>);

impl Kind {
    /// The value as the standards spell it, or what it should have been.
    fn check(&self, value: &str) -> Result<Option<String>, String> {
        let squeezed: String = value.split_whitespace().collect();
        match *self {
            Self::Number(least, most) => {
                let number = value.parse().ok().filter(|number: &u32| (least..=most).contains(number));
                number
                    .map(|number| Some(number.to_string()))
                    .ok_or(format!("a whole number from {least} to {most}"))
            }
            Self::OneOf(words) => {
                let word = words.iter().find(|word| word.eq_ignore_ascii_case(&squeezed));
                word.map(|&word| Some(word.into())).ok_or(format!("one of {}", words.join(", ")))
            }
            Self::Rate => match value.parse::<FrameRate>() {
                Ok(_) if value.contains('/') => Ok(Some(squeezed)),
                Ok(rate) => Ok(Some(rate.to_string())),
                Err(_) => Err("a rate such as 50 or 60000/1001".into()),
            },
            Self::Name if squeezed.is_empty() => Err("a name".into()),
            Self::Name => Ok(Some(squeezed)),
            Self::Flag if ["", "1", "true"].contains(&value.to_lowercase().as_str()) => Ok(None),
            Self::Flag => Err("there with no value, or absent".into()),
        }
    }
}

impl Parameters {
    /// With `checked`, those of video/jxsv must be valid. Any others are kept as they are.
    pub(crate) fn parse(text: &str, checked: bool) -> Result<Self, String> {
        let mut parameters = Self::default();
        for item in text.split(';').map(str::trim).filter(|item| !item.is_empty()) {
            let (name, value) =
                item.split_once('=').map_or((item, None), |(name, value)| (name.trim(), Some(value.trim())));
            let Some((name, kind)) = KNOWN.iter().find(|known| checked && known.0.eq_ignore_ascii_case(name))
            else {
                parameters.0.push((name.into(), value.map(str::to_owned)));
                continue;
            };
            let value = kind.check(value.unwrap_or_default().trim_matches('"'));
            let value = value.map_err(|wanted| format!("`{item}` is invalid: {name} must be {wanted}"))?;
            match parameters.0.iter().find(|earlier| earlier.0 == *name) {
                Some(earlier) if earlier.1 != value => {
                    return Err(format!("{name} is given twice, with different values; remove one"));
                }
                Some(_) => {}
                None => parameters.0.push(((*name).into(), value)),
            }
        }
        if checked && parameters.has("segmented") && !parameters.has("interlace") {
            return Err("`segmented` is invalid without `interlace`; add that, or remove it".into());
        }
        if checked && (parameters.get("packetmode"), parameters.get("transmode")) == (Some("0"), Some("0")) {
            return Err(
                "`transmode=0` is invalid with packetmode=0: only slices may be sent out of order".into()
            );
        }
        Ok(parameters)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|parameter| parameter.0 == name)?.1.as_deref()
    }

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
        out.write_str(&self.0.iter().map(item).collect::<Vec<_>>().join("; "))
    }
}

/// As an object, in which a flag is null.
impl Serialize for Parameters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
