//! What a conversion does beyond each flow's [`Settings`](engine::Settings).

use std::net::SocketAddrV4;

use engine::{Continuity, FlowProtection};

/// What a conversion does beyond each flow's [`Settings`](engine::Settings).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Conversion {
    /// The parity and the key of every flow of the output.
    pub protection: FlowProtection,
    /// The timestamps, numbering and latency of every flow, and how those with a backup fail over.
    pub continuity: Continuity,
    /// The destination of each main flow that has a backup, and that of its backup. For a pair, it is the first leg's.
    pub backups: Vec<[SocketAddrV4; 2]>,
    /// Whether a hole is waited for as long as parity takes, even with a window that is not the default.
    pub(crate) always_waits_for_parity: bool,
}
