//! Models of DPDK's drivers, written from their source and not from the table in `drivers.rs`.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::time::Instant;

use dpdk::{DeviceInfo, Error, Offloads, PortSetup};
use wire::Mac;

use super::calls::{DeviceCalls, PortCalls};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    ConnectX7,
    E810,
    E830,
    Iavf,
    Igc,
    I210,
    I350,
    IgbVf,
    Ena,
    Virtio,
}

impl Kind {
    pub(super) const ALL: [Self; 10] = {
        use Kind::*;
        [ConnectX7, E810, E830, Iavf, Igc, I210, I350, IgbVf, Ena, Virtio]
    };

    /// The driver's name and the PCI ids.
    pub(super) fn identity(self) -> (&'static str, (u16, u16)) {
        match self {
            Self::ConnectX7 => ("mlx5_pci", (0x15B3, 0x1021)),
            Self::E810 => ("net_ice", (0x8086, 0x1592)),
            Self::E830 => ("net_ice", (0x8086, 0x12D2)),
            Self::Iavf => ("net_iavf", (0x8086, 0x1889)),
            Self::Igc => ("net_igc", (0x8086, 0x125C)),
            Self::I210 => ("net_e1000_igb", (0x8086, 0x1533)),
            Self::I350 => ("net_e1000_igb", (0x8086, 0x1521)),
            Self::IgbVf => ("net_e1000_igb_vf", (0x8086, 0x10CA)),
            Self::Ena => ("net_ena", (0x1D0F, 0xEC20)),
            Self::Virtio => ("net_virtio", (0x1AF4, 0x1041)),
        }
    }

    /// What the driver offers, whether or not the NIC can do it.
    pub(super) fn info(self) -> DeviceInfo {
        let mut info = DeviceInfo::default();
        (info.driver, info.max_mtu, info.checksum_offload) = (self.identity().0.into(), 9000, true);
        info.launch_time = !matches!(self, Self::Iavf | Self::Ena | Self::Virtio);
        info.receive_time = !matches!(self, Self::I210 | Self::I350 | Self::IgbVf | Self::Ena | Self::Virtio);
        let offloads = &mut info.offloads;
        (offloads.gather, offloads.rx_checksums, offloads.vlan_filter) = (true, true, self != Self::Ena);
        info
    }

    /// How many single addresses its filter holds, beside its own. A virtual function here is untrusted.
    fn addresses(self) -> usize {
        match self {
            Self::Ena => 0,
            Self::Iavf | Self::Igc | Self::I210 => 15,
            _ => 63,
        }
    }
}

type Rule = (Option<Ipv4Addr>, SocketAddrV4, u16);

#[derive(Default)]
pub(super) struct State {
    // What a test sets.
    pub(super) may_open_bar: bool,
    pub(super) failing_link_reads: usize,
    pub(super) is_link_down: bool,
    pub(super) was_reset: bool,
    /// A flow that must arrive at every moment.
    pub(super) watched: Option<SocketAddrV4>,
    // What the calls have done.
    pub(super) is_isolated: bool,
    /// On a ConnectX this is the MTU of the kernel's interface too.
    pub(super) mtu: u16,
    pub(super) launch_time: bool,
    pub(super) rx_timestamps: bool,
    pub(super) tx_checksums: bool,
    pub(super) offloads: Offloads,
    pub(super) all_multicast: bool,
    pub(super) vlans: BTreeSet<u16>,
    pub(super) rules: Vec<Rule>,
    pub(super) was_interrupted: bool,
    pub(super) clock_was_set: bool,
    pub(super) link_reads: usize,
    pub(super) counter_dumps: usize,
    macs: BTreeSet<[u8; 6]>,
    is_configured: bool,
}

#[derive(Clone)]
pub(super) struct ModelNic {
    kind: Kind,
    made: Instant,
    pub(super) state: Rc<RefCell<State>>,
}

impl ModelNic {
    pub(super) fn new(kind: Kind) -> Self {
        let state = State { may_open_bar: true, mtu: 1500, ..State::default() };
        Self { kind, made: Instant::now(), state: Rc::new(state.into()) }
    }

    /// Whether a multicast flow reaches DPDK.
    pub(super) fn receives(&self, flow: SocketAddrV4) -> bool {
        let state = self.state.borrow();
        match self.kind {
            _ if state.is_isolated => state.rules.iter().any(|rule| rule.1 == flow),
            Kind::Ena => true,
            kind => {
                state.all_multicast && kind != Kind::Iavf || state.macs.contains(&Mac::of_group(*flow.ip()).0)
            }
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.borrow_mut());
        let watched = self.state.borrow().watched;
        let is_missed = watched.is_some_and(|flow| !self.receives(flow));
        self.state.borrow_mut().was_interrupted |= is_missed;
    }

    fn supported_if(&self, is_supported: bool) -> Result<(), Error> {
        if is_supported { Ok(()) } else { Err(Error::NOT_SUPPORTED) }
    }

    fn has_timesync(&self) -> Result<(), Error> {
        self.supported_if(matches!(self.kind, Kind::E810 | Kind::E830 | Kind::Igc | Kind::I210 | Kind::I350))
    }
}

impl DeviceCalls for ModelNic {
    type Port = Self;
    type Queues = ();

    fn isolate(&mut self) -> Result<(), Error> {
        self.supported_if(self.kind == Kind::ConnectX7 && !self.state.borrow().is_configured)?;
        self.change(|state| state.is_isolated = true);
        Ok(())
    }

    fn configure(&mut self, setup: &PortSetup, offloads: Offloads) -> Result<(), Error> {
        let state = &mut *self.state.borrow_mut();
        (state.is_configured, state.offloads, state.tx_checksums) = (true, offloads, setup.checksum_offload);
        (state.launch_time, state.rx_timestamps) = (setup.launch_time, setup.receive_time);
        if self.kind != Kind::Ena {
            state.mtu = setup.mtu.unwrap_or(1500);
        }
        Ok(())
    }

    fn set_mtu(&mut self, mtu: u16) -> Result<(), Error> {
        assert!(self.state.borrow().is_configured, "DPDK refuses an MTU until the port is configured");
        self.change(|state| state.mtu = mtu);
        Ok(())
    }

    fn start_configured(self) -> Result<(Self, ()), Error> {
        let launch_time = self.state.borrow().launch_time;
        self.supported_if(!(launch_time && matches!(self.kind, Kind::E810 | Kind::I350 | Kind::IgbVf)))?;
        self.change(|state| state.clock_was_set |= launch_time && self.kind == Kind::E830);
        Ok((self, ()))
    }
}

pub(super) struct ModelRule(ModelNic, Rule);

impl Drop for ModelRule {
    fn drop(&mut self) {
        self.0.change(|state| state.rules.retain(|rule| *rule != self.1));
    }
}

impl PortCalls for ModelNic {
    type Rule = ModelRule;

    fn set_multicast_list(&self, macs: &[[u8; 6]]) -> Result<(), Error> {
        match self.kind {
            Kind::Igc | Kind::I210 | Kind::I350 | Kind::IgbVf => {}
            // These take every group away before they add the new ones.
            Kind::ConnectX7 | Kind::Iavf => self.change(|state| state.macs.clear()),
            _ => return Err(Error::NOT_SUPPORTED),
        }
        self.change(|state| state.macs = macs.iter().copied().collect());
        Ok(())
    }

    fn add_address(&self, mac: [u8; 6]) -> Result<(), Error> {
        self.supported_if(self.state.borrow().macs.len() < self.kind.addresses())?;
        self.change(|state| _ = state.macs.insert(mac));
        Ok(())
    }

    fn remove_address(&self, mac: [u8; 6]) -> Result<(), Error> {
        self.change(|state| _ = state.macs.remove(&mac));
        Ok(())
    }

    fn set_all_multicast(&self, on: bool) -> Result<(), Error> {
        self.supported_if(self.kind != Kind::Ena)?;
        self.change(|state| state.all_multicast = on);
        Ok(())
    }

    fn enable_promiscuous(&self) -> Result<(), Error> {
        panic!("{:?} need never be promiscuous", self.kind)
    }

    fn add_vlan(&self, vlan: u16) -> Result<(), Error> {
        self.supported_if(self.state.borrow().offloads.vlan_filter)?;
        self.change(|state| _ = state.vlans.insert(vlan));
        Ok(())
    }

    fn add_rule(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<ModelRule, Error> {
        let is_new = self.state.borrow().rules.iter().all(|rule| (rule.0, rule.1) != (source, destination));
        self.supported_if(is_new && !matches!(self.kind, Kind::Ena | Kind::Virtio))?;
        self.change(|state| state.rules.push((source, destination, queue)));
        Ok(ModelRule(self.clone(), (source, destination, queue)))
    }

    fn link_speed(&self) -> Option<u32> {
        let state = &mut *self.state.borrow_mut();
        let has_failed = state.failing_link_reads > 0;
        (state.link_reads, state.failing_link_reads) =
            (state.link_reads + 1, state.failing_link_reads.saturating_sub(1));
        (!has_failed && !state.is_link_down).then_some(25_000)
    }

    fn was_reset(&self) -> bool {
        self.state.borrow().was_reset
    }

    fn clock(&self) -> Result<u64, Error> {
        // Without its BAR and without isolation, a ConnectX-7 gives a free-running timer, which is the wrong clock.
        let state = self.state.borrow();
        self.supported_if(self.kind == Kind::ConnectX7 && (state.may_open_bar || !state.is_isolated))?;
        Ok(self.made.elapsed().as_nanos() as u64)
    }

    fn enable_timesync(&self) -> Result<(), Error> {
        self.has_timesync().map(|()| self.change(|state| state.clock_was_set = true))
    }

    fn timesync_time(&self) -> Result<u64, Error> {
        self.has_timesync().map(|()| self.made.elapsed().as_nanos() as u64)
    }

    fn xstat_id(&self, name: &str) -> Option<u64> {
        (self.kind == Kind::ConnectX7).then_some(name.len() as u64)
    }

    fn xstats(&self, ids: &[u64]) -> Result<Vec<u64>, Error> {
        self.change(|state| state.counter_dumps += 1);
        Ok(ids.to_vec())
    }
}
