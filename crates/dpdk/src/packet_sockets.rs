//! The sockets under a port of DPDK's af_packet driver.

use dpdk_sys as sys;

use crate::Eal;
use crate::error::{Error, c_string, check};

/// The sockets of one port, one for each of its queues.
pub struct PacketSockets(Vec<sys::xs_packet_socket>);

impl PacketSockets {
    /// Takes the sockets of the next port on this interface, and has the kernel spread the interface's flows over
    /// them. Call this on the thread that started DPDK, for the ports in the order in which DPDK was given them.
    pub fn take(_: Eal, interface: &str, queues: usize) -> Result<Self, Error> {
        let (name, mut taken) = (c_string(interface)?, Self(Vec::new()));
        for _ in 0..queues {
            let mut socket = sys::xs_packet_socket::default();
            // SAFETY: the name is terminated, and both pointers outlive the call.
            check(unsafe { sys::xs_packet_socket_take(name.as_ptr(), &mut socket) })?;
            taken.0.push(socket);
        }
        if queues > 1 {
            // SAFETY: the array has this many open sockets.
            check(unsafe { sys::xs_packet_sockets_join(taken.0.as_ptr(), queues as u32) })?;
        }
        Ok(taken)
    }

    /// Hides what this port sends from the other ports that are given the same firewall mark.
    pub fn hide_output(&self, mark: u32) -> Result<(), Error> {
        // SAFETY: each socket is open.
        self.0
            .iter()
            .try_for_each(|it| check(unsafe { sys::xs_packet_socket_hide_output(it, mark) }).map(drop))
    }

    /// Drops the frames that the driver has taken and the kernel has not. A frame that is being sent meanwhile may
    /// be dropped too.
    pub fn discard_unsent(&self) -> Result<(), Error> {
        // SAFETY: each socket is open, with rings of the recorded sizes. Only the kernel reads what is written.
        self.0.iter().try_for_each(|it| check(unsafe { sys::xs_packet_socket_discard_unsent(it) }).map(drop))
    }
}

impl Drop for PacketSockets {
    fn drop(&mut self) {
        // SAFETY: each descriptor is a copy that the shim made for this value alone.
        self.0.iter().for_each(|socket| _ = unsafe { libc::close(socket.fd) });
    }
}
