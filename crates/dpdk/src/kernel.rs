//! The kernel's IPv4 addresses, routes and neighbours.

use std::net::Ipv4Addr;

use dpdk_sys as sys;

use crate::error::{c_string, check};

/// An interface's first address, and the length of its prefix.
pub fn address_of(interface: &str) -> Option<(Ipv4Addr, u8)> {
    let (name, mut address, mut mask) = (c_string(interface).ok()?, 0, 0_u32);
    // SAFETY: the name is terminated, and all three pointers outlive the call.
    check(unsafe { sys::xs_kernel_address(name.as_ptr(), &mut address, &mut mask) }).ok()?;
    Some((Ipv4Addr::from_bits(address), mask.count_ones() as u8))
}

/// The type of a route, and its router.
fn route(interface: &str, source: Ipv4Addr, destination: Ipv4Addr) -> Option<(u8, Ipv4Addr)> {
    let (name, mut router) = (c_string(interface).ok()?, 0);
    // SAFETY: the name is terminated, and both pointers outlive the call.
    let kind = unsafe { sys::xs_kernel_route(name.as_ptr(), source.into(), destination.into(), &mut router) };
    Some((kind.try_into().ok()?, Ipv4Addr::from_bits(router)))
}

/// Whether an address is the kernel's own, on this interface or, with `None`, on any.
pub fn is_local(interface: Option<&str>, address: Ipv4Addr) -> bool {
    route(interface.unwrap_or_default(), Ipv4Addr::UNSPECIFIED, address)
        .is_some_and(|(kind, _)| kind == libc::RTN_LOCAL)
}

/// The router through which the kernel would send on this interface, if it would use one. `source` must be one of
/// the kernel's addresses.
pub fn router_towards(interface: &str, source: Ipv4Addr, destination: Ipv4Addr) -> Option<Ipv4Addr> {
    route(interface, source, destination).map(|(_, router)| router).filter(|router| !router.is_unspecified())
}

/// A neighbour's MAC address, if the kernel knows it, and whether that was set by hand.
pub fn neighbour(interface: &str, address: Ipv4Addr) -> Option<([u8; 6], bool)> {
    let (name, mut mac) = (c_string(interface).ok()?, [0; 6]);
    // SAFETY: the name is terminated, `mac` has the six bytes that are written, and both outlive the call.
    let flags =
        check(unsafe { sys::xs_kernel_neighbour(name.as_ptr(), address.into(), mac.as_mut_ptr()) }).ok()?;
    (flags & libc::ATF_COM != 0).then_some((mac, flags & libc::ATF_PERM != 0))
}
