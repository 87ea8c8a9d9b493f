//! Hears the control frames that a NIC gives to the kernel, where DPDK shares the NIC with it.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use dpdk_sys as sys;

use crate::error::{Error, c_string, check};

/// A socket that gets a copy of the ARP, ICMP and IGMP that the kernel receives on one interface.
pub struct Listener {
    socket: OwnedFd,
    frame: Box<[u8]>,
}

impl Listener {
    /// Starts listening, which needs `CAP_NET_RAW`.
    pub fn open(interface: &str) -> Result<Self, Error> {
        const LONGEST_FRAME: usize = 10240;
        let name = c_string(interface)?;
        // SAFETY: the name is terminated and outlives the call.
        let socket = check(unsafe { sys::xs_listener_open(name.as_ptr()) })?;
        // SAFETY: the shim opened this descriptor and keeps no copy.
        Ok(Self { socket: unsafe { OwnedFd::from_raw_fd(socket) }, frame: vec![0; LONGEST_FRAME].into() })
    }

    /// The next frame, if one is waiting.
    pub fn receive(&mut self) -> Option<&[u8]> {
        let (socket, room) = (self.socket.as_raw_fd(), self.frame.len());
        // SAFETY: the socket is open, and the buffer's true size is passed.
        let length =
            check(unsafe { sys::xs_listener_receive(socket, self.frame.as_mut_ptr(), room) }).ok()?;
        Some(&self.frame[..length as usize])
    }

    /// Adds a multicast address to the interface's filter, or removes it. The kernel joins no group by this.
    pub fn set_group(&self, mac: [u8; 6], is_member: bool) -> Result<(), Error> {
        // SAFETY: the socket is open, and the address outlives the call.
        check(unsafe { sys::xs_listener_set_group(self.socket.as_raw_fd(), mac.as_ptr(), is_member) })
            .map(drop)
    }
}
