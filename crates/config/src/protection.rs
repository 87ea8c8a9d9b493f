//! The keys by which an input or an output is protected: `fec`, `rist` and `srtp_key_file`.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use engine::{Fec, FlowProtection};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{self, Deserializer};
use srtp::Keys;
use wire::FecFormat;

use crate::Flow;
use crate::fault::Fault;
use crate::values::{Within, yes};

/// The `fec` table of an input or an output.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = r#"a table like { format = "2022-5", columns = 10, rows = 10 }"#)]
#[schemars(rename = "FecTable")]
#[non_exhaustive]
pub struct FecKeys {
    /// Whether parity is sent or received. The default is true.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// The standard that the parity follows. The default is ST 2022-5.
    #[serde(default, deserialize_with = "format")]
    #[schemars(with = "String", extend("enum" = Vec::from_iter(FecFormat::ALL.iter().map(|it| it.name()))))]
    pub format: FecFormat,
    /// The columns of the matrix. The default is 10.
    #[serde(default, with = "Within::<1, 1020>")]
    pub columns: Option<u16>,
    /// The rows of the matrix. The default is 10.
    #[serde(default, with = "Within::<4, 255>")]
    pub rows: Option<u16>,
    /// Whether the rows have parity too. By default an output sends none, and an input takes it if it comes.
    pub row_parity: Option<bool>,
    /// The destination address of an input's parity. The default is that of the media.
    pub address: Option<Ipv4Addr>,
    /// The UDP port of the columns' parity. The default is 2 above the media's.
    #[serde(default, with = "Within::<1, 65535>")]
    pub column_port: Option<u16>,
    /// The UDP port of the rows' parity. The default is 4 above the media's.
    #[serde(default, with = "Within::<1, 65535>")]
    pub row_port: Option<u16>,
}

fn format<'de, D: Deserializer<'de>>(from: D) -> Result<FecFormat, D::Error> {
    let name = String::deserialize(from)?;
    let known = FecFormat::ALL.iter().copied().find(|format| format.name() == name);
    known.ok_or_else(|| {
        de::Error::custom(format!(r#"{name:?} is not a FEC format; use "2022-5" or "2022-1""#))
    })
}

impl FecKeys {
    /// The keys for the parity that an SDP describes.
    pub fn described(parity: &sdp::Parity, media: SocketAddrV4) -> Self {
        let unusual = |flow: SocketAddrV4, offset| {
            Some(flow.port()).filter(|&it| it != media.port().wrapping_add(offset))
        };
        Self {
            enabled: true,
            format: parity.format,
            columns: None,
            rows: None,
            row_parity: parity.rows.is_none().then_some(false),
            address: Some(*parity.columns.ip()).filter(|address| address != media.ip()),
            column_port: unusual(parity.columns, 2),
            row_port: parity.rows.and_then(|rows| unusual(rows, 4)),
        }
    }
}

/// Which end of a flow the gateway is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    In,
    Out,
}

/// How one input or output is protected.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Protection {
    /// What the engine needs to know.
    pub flow: FlowProtection,
    /// The `fec` table, even if it is not enabled, or what the input's SDP says in its place.
    pub fec_keys: Option<FecKeys>,
    /// The destination of the columns' parity, if there is any.
    pub column_flow: Option<SocketAddrV4>,
    /// The destination of the rows' parity, if there is any.
    pub row_flow: Option<SocketAddrV4>,
    /// The parity comes from the SDP. Such a configuration ran before parity was read, so no check may refuse it.
    pub(crate) is_described: bool,
}

impl Protection {
    /// Checks a flow's keys, and reads its key file. A fault's key is relative to the flow's table.
    pub(crate) fn resolve(
        fec_keys: Option<FecKeys>,
        rist: bool,
        key_file: Option<&Path>,
        Flow(media): Flow,
        direction: Direction,
    ) -> Result<Self, Fault> {
        let mut protection = Self { fec_keys, ..Self::default() };
        if rist && media.port() % 2 == 1 {
            let (port, even) = (media.port(), media.port().checked_add(1).unwrap_or(65_534));
            return Err(Fault::new(
                "address",
                format!("RIST needs an even UDP port, and {port} is odd; use {even}"),
            ));
        }
        protection.flow.rist = rist;
        protection.flow.keys =
            key_file.map(Keys::load).transpose().map_err(|it| Fault::new("srtp_key_file", it))?;
        let Some(keys) = protection.fec_keys.as_ref().filter(|keys| keys.enabled) else {
            return Ok(protection);
        };

        let [columns, rows] = [keys.columns, keys.rows].map(|size| size.unwrap_or(Fec::DEFAULT_SIZE));
        let has_rows = keys.row_parity.unwrap_or(direction == Direction::In && columns >= 4);
        let fec = Fec::new(keys.format, columns, rows, has_rows).map_err(|error| Fault::new("fec", error))?;
        let address = keys.address.unwrap_or(*media.ip());
        if direction == Direction::Out && address != *media.ip() || address.is_unspecified() {
            return Err(Fault::new(
                "fec.address",
                "parity goes to the address of its media; remove this key",
            ));
        }
        let flow = |port: Option<u16>, offset: u16| match port.or(media.port().checked_add(offset)) {
            Some(port) => Ok(SocketAddrV4::new(address, port)),
            None => Err(Fault::new(
                "address",
                format!("parity needs the UDP port {offset} above this; use a lower one"),
            )),
        };
        protection.column_flow = Some(flow(keys.column_port, 2)?);
        protection.row_flow = has_rows.then(|| flow(keys.row_port, 4)).transpose()?;
        protection.flow.fec = Some(fec);
        Ok(protection)
    }

    /// The destinations of the flow's parity.
    pub fn parity_flows(&self) -> impl Iterator<Item = SocketAddrV4> + use<> {
        self.column_flow.into_iter().chain(self.row_flow)
    }
}
