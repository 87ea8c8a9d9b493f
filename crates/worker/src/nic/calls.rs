//! The calls that set a device up and control it. DPDK answers them, or in tests a model of a driver.

use std::net::{Ipv4Addr, SocketAddrV4};

use dpdk::{Error, FlowRule, Offloads, PortSetup, RxQueue, TxQueue};

/// A device that has not started. Each method is that of [`dpdk::Device`].
pub(crate) trait DeviceCalls {
    type Port: PortCalls;
    type Queues;

    fn isolate(&mut self) -> Result<(), Error>;
    fn configure(&mut self, setup: &PortSetup, offloads: Offloads) -> Result<(), Error>;
    fn set_mtu(&mut self, mtu: u16) -> Result<(), Error>;
    fn start_configured(self) -> Result<(Self::Port, Self::Queues), Error>;
}

/// A device that has started. Each method is that of [`dpdk::Port`].
pub(crate) trait PortCalls {
    /// Dropping this removes the rule.
    type Rule;

    fn set_multicast_list(&self, macs: &[[u8; 6]]) -> Result<(), Error>;
    fn add_address(&self, mac: [u8; 6]) -> Result<(), Error>;
    fn remove_address(&self, mac: [u8; 6]) -> Result<(), Error>;
    fn set_all_multicast(&self, on: bool) -> Result<(), Error>;
    fn enable_promiscuous(&self) -> Result<(), Error>;
    fn add_vlan(&self, vlan: u16) -> Result<(), Error>;
    fn add_rule(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<Self::Rule, Error>;
    fn link_speed(&self) -> Option<u32>;
    fn was_reset(&self) -> bool;
    fn clock(&self) -> Result<u64, Error>;
    fn enable_timesync(&self) -> Result<(), Error>;
    fn timesync_time(&self) -> Result<u64, Error>;
    fn xstat_id(&self, name: &str) -> Option<u64>;
    fn xstats(&self, ids: &[u64]) -> Result<Vec<u64>, Error>;
}

impl DeviceCalls for dpdk::Device {
    type Port = dpdk::Port;
    type Queues = (Vec<RxQueue>, Vec<TxQueue>);

    fn isolate(&mut self) -> Result<(), Error> {
        self.isolate()
    }

    fn configure(&mut self, setup: &PortSetup, offloads: Offloads) -> Result<(), Error> {
        self.configure(setup, offloads)
    }

    fn set_mtu(&mut self, mtu: u16) -> Result<(), Error> {
        self.set_mtu(mtu)
    }

    fn start_configured(self) -> Result<(Self::Port, Self::Queues), Error> {
        self.start_configured().map(|(port, rx, tx)| (port, (rx, tx)))
    }
}

/// Implements each method by the inherent method of the same name.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            self.$name($($argument),*)
        })+
    };
}

impl PortCalls for dpdk::Port {
    type Rule = FlowRule;

    forward! {
        fn set_multicast_list(macs: &[[u8; 6]]) -> Result<(), Error>;
        fn add_address(mac: [u8; 6]) -> Result<(), Error>;
        fn remove_address(mac: [u8; 6]) -> Result<(), Error>;
        fn set_all_multicast(on: bool) -> Result<(), Error>;
        fn enable_promiscuous() -> Result<(), Error>;
        fn add_vlan(vlan: u16) -> Result<(), Error>;
        fn add_rule(source: Option<Ipv4Addr>, destination: SocketAddrV4, queue: u16) -> Result<FlowRule, Error>;
        fn link_speed() -> Option<u32>;
        fn was_reset() -> bool;
        fn clock() -> Result<u64, Error>;
        fn enable_timesync() -> Result<(), Error>;
        fn timesync_time() -> Result<u64, Error>;
        fn xstat_id(name: &str) -> Option<u64>;
        fn xstats(ids: &[u64]) -> Result<Vec<u64>, Error>;
    }
}
