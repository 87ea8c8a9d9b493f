//! Linux interfaces, as used through DPDK's af_packet driver.

use std::os::fd::{FromRawFd, OwnedFd};

use crate::error::{Error, c_string, check};

/// The MTU in bytes of the interface with this name.
pub fn mtu(name: &str) -> Result<usize, Error> {
    let name = c_string(name)?;
    // SAFETY: the name is terminated and outlives the call.
    check(unsafe { dpdk_sys::xs_interface_mtu(name.as_ptr()) }).map(|mtu| mtu as usize)
}

/// Makes the interface receive every multicast group, until the result is dropped or the process ends.
pub fn receive_all_multicast(name: &str) -> Result<OwnedFd, Error> {
    let name = c_string(name)?;
    // SAFETY: the name is terminated and outlives the call.
    let socket = check(unsafe { dpdk_sys::xs_interface_all_multicast(name.as_ptr()) })?;
    // SAFETY: the shim opened this descriptor and keeps no copy.
    Ok(unsafe { OwnedFd::from_raw_fd(socket) })
}

/// Whether the process may lock this much more memory, as the driver does with its rings.
pub fn can_lock_memory(bytes: usize) -> bool {
    // SAFETY: maps and unmaps fresh anonymous memory.
    unsafe { dpdk_sys::xs_can_lock_memory(bytes) }
}

/// Whether the interface is up and has a carrier, which the driver does not tell.
pub fn is_running(name: &str) -> bool {
    // SAFETY: the name is terminated and outlives the call.
    c_string(name).is_ok_and(|name| unsafe { dpdk_sys::xs_interface_is_running(name.as_ptr()) })
}

/// The number of the interface with this name. One that is deleted and made again gets another.
pub fn index(name: &str) -> Option<i32> {
    let name = c_string(name).ok()?;
    // SAFETY: the name is terminated and outlives the call.
    check(unsafe { dpdk_sys::xs_interface_index(name.as_ptr()) }).ok()
}

fn has_flag(name: &str, flag: libc::c_int) -> bool {
    // SAFETY: the name is terminated and outlives the call.
    let flags = c_string(name).and_then(|name| check(unsafe { dpdk_sys::xs_interface_flags(name.as_ptr()) }));
    flags.is_ok_and(|flags| flags & flag != 0)
}

/// Whether the interface receives what is sent on it, as `lo` does.
pub fn is_loopback(name: &str) -> bool {
    has_flag(name, libc::IFF_LOOPBACK)
}

/// Whether the kernel finds the interface's neighbours by ARP. Otherwise it sends to the interface's own MAC address.
pub fn uses_arp(name: &str) -> bool {
    !has_flag(name, libc::IFF_LOOPBACK | libc::IFF_NOARP)
}
