//! Values that are checked as they are read, so that an error points at them.

use std::borrow::Cow;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};

use engine::{Nanos, units};
use jpegxs::FrameRate;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::{Serialize, Serializer};

const MAX_NAME: usize = 128;
const MAX_DURATION: Nanos = 1_000_000_000;

/// Where a flow is sent: an IPv4 address and a UDP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, JsonSchema)]
pub struct Flow(pub SocketAddrV4);

impl Flow {
    /// The address of an input whose SDP has not been read yet.
    pub(crate) const UNSET: Self = Self(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));

    pub(crate) fn unset() -> Self {
        Self::UNSET
    }

    pub(crate) fn is_usable(self) -> bool {
        self.0.port() != 0 && !self.0.ip().is_unspecified()
    }
}

impl<'de> Deserialize<'de> for Flow {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = text(from)?;
        match text.trim().parse::<SocketAddrV4>() {
            Ok(flow) if Self(flow).is_usable() => Ok(Self(flow)),
            _ => Err(de::Error::custom(format!(
                r#"{text:?} is not an IPv4 address and UDP port; write it like "239.1.1.1:5004""#
            ))),
        }
    }
}

/// A port's own address, and the length of its network's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subnet {
    /// The port's own unicast address.
    pub host: Ipv4Addr,
    /// The length of the network prefix in bits, from 0 to 32.
    pub prefix: u8,
}

impl Subnet {
    /// Whether `other` is on this network, and so is reached without a router.
    pub fn contains(self, other: Ipv4Addr) -> bool {
        (self.host.to_bits() ^ other.to_bits()).leading_zeros() >= self.prefix.into()
    }

    /// Whether `other` is 255.255.255.255 or this network's broadcast address (RFC 1122, section 3.2.1.3). A
    /// /31 network has no broadcast address of its own (RFC 3021).
    pub fn is_broadcast(self, other: Ipv4Addr) -> bool {
        other.is_broadcast()
            || self.prefix < 31 && other.to_bits() == self.host.to_bits() | u32::MAX >> self.prefix
    }

    /// Returns `None` unless `host` is a unicast address, and `prefix` is at most 32.
    pub fn new(host: Ipv4Addr, prefix: u8) -> Option<Self> {
        let is_host = !(host.is_multicast() || host.is_broadcast() || host.is_unspecified());
        (is_host && prefix <= 32).then_some(Self { host, prefix })
    }

    fn parse(text: &str) -> Option<Self> {
        let (host, prefix) = text.split_once('/')?;
        Self::new(host.parse().ok()?, prefix.parse().ok()?)
    }
}

impl<'de> Deserialize<'de> for Subnet {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = text(from)?;
        Self::parse(text.trim()).ok_or_else(|| {
            de::Error::custom(format!(
                r#"{text:?} is not a host's IPv4 address with its prefix length; write it like "192.0.2.10/24""#
            ))
        })
    }
}

/// Reads a string, or a bare number as its text, so that the next parser can say that a unit is missing.
fn text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    struct Text;
    impl Visitor<'_> for Text {
        type Value = String;

        fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
            out.write_str("a value in quotes")
        }

        fn visit_str<E>(self, text: &str) -> Result<String, E> {
            Ok(text.to_owned())
        }

        fn visit_i64<E>(self, number: i64) -> Result<String, E> {
            Ok(number.to_string())
        }

        fn visit_u64<E>(self, number: u64) -> Result<String, E> {
            Ok(number.to_string())
        }

        fn visit_f64<E>(self, number: f64) -> Result<String, E> {
            Ok(number.to_string())
        }
    }
    from.deserialize_any(Text)
}

pub(crate) fn name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let name = String::deserialize(from)?;
    if name.trim().is_empty() || name.chars().count() > MAX_NAME || name.contains(char::is_control) {
        return Err(de::Error::custom(format!("a name needs 1 to {MAX_NAME} printable characters")));
    }
    Ok(name)
}

/// Reads a whole number within a range, as `#[serde(with)]`, and gives the API's description the same range.
pub(crate) struct Within<const MIN: u64, const MAX: u64>;

impl<const MIN: u64, const MAX: u64> Within<MIN, MAX> {
    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<u64>>(
        from: D,
    ) -> Result<Option<T>, D::Error> {
        let text = text(from)?;
        let number = text.parse().ok().filter(|number| (MIN..=MAX).contains(number));
        match number.and_then(|number| T::try_from(number).ok()) {
            Some(number) => Ok(Some(number)),
            None => Err(de::Error::custom(format!(
                "{text} is not allowed; use a whole number from {MIN} to {MAX}"
            ))),
        }
    }

    /// The description writes a key's default with this.
    pub(crate) fn serialize<S: Serializer>(number: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        number.serialize(to)
    }
}

impl<const MIN: u64, const MAX: u64> JsonSchema for Within<MIN, MAX> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("From{MIN}To{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["integer", "string", "null"], "minimum": MIN, "maximum": MAX })
    }
}

/// A duration such as `2ms`, a bit rate such as `2Gb/s`, or a frame rate such as `50` or `60000/1001`.
#[derive(JsonSchema)]
#[schemars(extend("type" = ["string", "number"]))]
pub(crate) struct Quantity;

pub(crate) fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Nanos>, D::Error> {
    let text = text(from)?;
    let nanos = units::parse_duration(&text).map_err(de::Error::custom)?;
    if nanos > MAX_DURATION {
        return Err(de::Error::custom(format!("{text} is too long to hold video for; use at most 1s")));
    }
    Ok(Some(nanos))
}

/// A time that holds no video, and so may be long.
pub(crate) fn long_duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Nanos>, D::Error> {
    let text = text(from)?;
    let nanos = units::parse_duration(&text).map_err(de::Error::custom)?;
    if nanos > 86_400 * MAX_DURATION {
        return Err(de::Error::custom(format!("{text} is over a day; use at most 86400s")));
    }
    Ok(Some(nanos))
}

pub(crate) fn listen_address<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = text(from)?;
    let wrong = || format!(r#"{text:?} is not an IP address and TCP port; write it like "127.0.0.1:9134""#);
    text.trim()
        .replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map(Some)
        .map_err(|_| de::Error::custom(wrong()))
}

pub(crate) fn bit_rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    units::parse_bit_rate(&text(from)?).map(Some).map_err(de::Error::custom)
}

pub(crate) fn frame_rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<FrameRate>, D::Error> {
    text(from)?.parse().map(Some).map_err(de::Error::custom)
}

/// A path that is the same for every name of one file.
pub(crate) fn file_identity(file: impl AsRef<Path>) -> PathBuf {
    let file = file.as_ref();
    std::fs::canonicalize(file).or_else(|_| std::path::absolute(file)).unwrap_or_else(|_| file.into())
}

/// The default of a key that is true unless it is written.
pub(crate) fn yes() -> bool {
    true
}
