//! A JPEG XS flow that a capture holds.

use std::net::SocketAddrV4;

use engine::InputFormat;
use jpegxs::FrameRate;
use wire::Route;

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
}
