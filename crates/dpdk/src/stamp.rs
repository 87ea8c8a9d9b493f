//! Timestamps that a NIC reads from an mbuf, or writes to it.

use dpdk_sys as sys;

use crate::Eal;
use crate::error::{Error, check};

/// The dynamic mbuf field that holds a time on a NIC's clock, with the flag that says what it means.
/// Sending and receiving share the field.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub(crate) offset: usize,
    pub(crate) flag: u64,
}

impl Stamp {
    /// Registers the field for the time at which to send. Call this before a port starts, since its driver
    /// looks the field up then.
    pub fn launch_time(_: Eal) -> Result<Self, Error> {
        Self::register(true)
    }

    /// Registers the field for the time of arrival.
    pub fn receive_time(_: Eal) -> Result<Self, Error> {
        Self::register(false)
    }

    /// The same field, with a flag that names the packet's network protocol and asks for no checksum. Some drivers
    /// read the time only of a packet that has such an offload flag.
    pub fn with_offload_flag(self) -> Self {
        Self { flag: self.flag | sys::XS_TX_IPV4, ..self }
    }

    fn register(transmit: bool) -> Result<Self, Error> {
        let (mut offset, mut flag) = (0, 0);
        // SAFETY: the environment is set up, and both pointers outlive the call.
        check(unsafe { sys::xs_register_timestamp(transmit, &mut offset, &mut flag) })?;
        Ok(Self { offset: offset as usize, flag })
    }
}
