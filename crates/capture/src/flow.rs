//! A JPEG XS flow that a capture holds.

use std::net::SocketAddrV4;

use engine::{FlowProtection, InputFormat};
use jpegxs::FrameRate;
use wire::Route;

use crate::link::LinkReport;

/// The JPEG XS packets to one address and port, from whichever sender.
#[derive(Clone)]
pub(crate) struct Flow {
    pub(crate) route: Route,
    pub(crate) format: InputFormat,
    pub(crate) rate: Option<FrameRate>,
    /// Whether any picture of the flow is interlaced.
    pub(crate) interlaced: bool,
    /// The destination of the other leg of an ST 2022-7 pair.
    pub(crate) second_leg: Option<SocketAddrV4>,
    /// By leg: how it is protected, if it is.
    pub(crate) links: [Option<LinkReport>; 2],
}

impl Flow {
    pub(crate) fn protection(&self, leg: usize) -> FlowProtection {
        self.links[leg].as_ref().map(|link| link.protection.clone()).unwrap_or_default()
    }
}
