//! What a description says of a leg's parity (RFC 5956, RFC 6015 and RFC 6364) and encryption.

use std::net::SocketAddrV4;

use serde::{Serialize, Serializer};
use wire::FecFormat;

/// The parity flows of one leg.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Parity {
    /// The standard that they follow.
    #[serde(serialize_with = "by_name")]
    pub format: FecFormat,
    /// The destination of the columns' parity.
    pub columns: SocketAddrV4,
    /// The destination of the rows' parity, if there is any.
    pub rows: Option<SocketAddrV4>,
    /// The columns and rows of the matrix, which only a sender knows.
    #[serde(skip)]
    pub(crate) matrix: Option<[u16; 2]>,
}

fn by_name<S: Serializer>(format: &FecFormat, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(format.name())
}

impl Parity {
    /// Describes the parity that a sender makes.
    pub fn of_sender(fec: engine::Fec, columns: SocketAddrV4, rows: Option<SocketAddrV4>) -> Self {
        Self { format: fec.format(), columns, rows, matrix: Some([fec.columns(), fec.rows()]) }
    }

    pub(crate) fn flows(&self) -> impl Iterator<Item = SocketAddrV4> + use<> {
        [self.columns].into_iter().chain(self.rows)
    }
}

/// How one leg is protected. RIST has no form in SDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LegProtection {
    /// Its parity, if it has any.
    pub parity: Option<Parity>,
    /// Whether it is SRTP, as the profile `RTP/SAVP` says. A key is never read or written.
    pub is_encrypted: bool,
}

impl LegProtection {
    /// A leg with this parity, in the clear or not.
    pub fn new(parity: Option<Parity>, is_encrypted: bool) -> Self {
        Self { parity, is_encrypted }
    }
}

/// Removes the lines of a description that hold keys (RFC 4567, RFC 4568 and RFC 8866, section 5.12), so that it can
/// be shown and saved.
pub fn without_keys(text: &str) -> String {
    let holds_key = |line: &str| {
        let start: String = line.chars().filter(|it| !it.is_whitespace()).take(16).collect();
        ["a=crypto", "a=key-mgmt", "k="].iter().any(|key| start.to_lowercase().starts_with(key))
    };
    text.split_inclusive(['\n', '\r'])
        .scan(false, |was_key, line| {
            // A line that is wrapped goes on until the next one that starts like `a=`.
            *was_key = holds_key(line) || *was_key && line.trim_start().as_bytes().get(1) != Some(&b'=');
            Some(if *was_key { "" } else { line })
        })
        .collect()
}

#[test]
fn no_form_of_a_key_stays() {
    for key in ["a=crypto:1 X inline:KEY\r\n", "A=Crypto:1 X\n inline:\nKEY==\n", " k=clear:KEY\r"] {
        assert_eq!(without_keys(&format!("s=x\r\n{key}a=mid:1\n")), "s=x\r\na=mid:1\n");
    }
}
