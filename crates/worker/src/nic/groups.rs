//! A device's multicast filter. A change never takes away a group that stays.

use std::collections::BTreeSet;

use dpdk::Error;

use super::calls::PortCalls;
use super::drivers::GroupFilter;

pub(super) type Macs = BTreeSet<[u8; 6]>;
pub(super) const ALL_MULTICAST: &str = "all-multicast";

#[derive(Default)]
pub(super) struct Groups {
    /// The single addresses that the device has.
    added: Macs,
    has_all_multicast: bool,
}

impl Groups {
    /// Has the device receive `wanted` by the narrowest filter that takes them all, and returns that filter's name.
    pub(super) fn set(
        &mut self,
        port: &impl PortCalls,
        first: GroupFilter,
        wanted: &Macs,
    ) -> Result<&'static str, Error> {
        let listed = || port.set_multicast_list(&Vec::from_iter(wanted.iter().copied())).is_ok();
        let narrow = if first == GroupFilter::List && self.added.is_empty() && listed() {
            Ok("list")
        } else {
            self.set_addresses(port, wanted).map(|()| "addresses")
        };
        if narrow.is_err() == self.has_all_multicast {
            return narrow.or(Ok(ALL_MULTICAST));
        }
        match port.set_all_multicast(narrow.is_err()) {
            Ok(()) => {
                self.has_all_multicast = narrow.is_err();
                narrow.or(Ok(ALL_MULTICAST))
            }
            Err(_) if self.has_all_multicast => Ok(ALL_MULTICAST),
            Err(_) => port.enable_promiscuous().map(|()| "promiscuous"),
        }
    }

    /// Removes before it adds, since the device's table is small.
    fn set_addresses(&mut self, port: &impl PortCalls, wanted: &Macs) -> Result<(), Error> {
        self.added.retain(|&mac| wanted.contains(&mac) || port.remove_address(mac).is_err());
        for mac in wanted - &self.added {
            port.add_address(mac)?;
            self.added.insert(mac);
        }
        Ok(())
    }
}
