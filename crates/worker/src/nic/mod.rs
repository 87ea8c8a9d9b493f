//! Starts a device in the way that its driver needs, and controls it from then on.
//!
//! Every call goes through the traits of `calls.rs`, so that the tests can check it against models of the drivers.

mod calls;
mod clock;
mod drivers;
mod features;
mod groups;
#[cfg(test)]
mod models;
mod pci;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};

use config::LaunchTime;
use dpdk::{Clock, Error, Pool, PortSetup};
use engine::Nanos;
use model::PortReport;
use tracing::warn;
use wire::Mac;

use self::calls::{DeviceCalls, PortCalls};
use self::clock::NicClock;
pub use self::drivers::{Driver, LaunchSupport, Model};
pub(crate) use self::drivers::{GroupFilter, QueueCount, Timing};
pub(crate) use self::features::{Features, Request};
use self::groups::{ALL_MULTICAST, Groups, Macs};
pub(crate) use self::pci::PciDevice;
pub use self::pci::UIO_DRIVERS;
use crate::error::PortError;
use crate::timing::ClockMap;

/// The descriptors in each RX and TX ring of a NIC.
pub(crate) const DESCRIPTORS: usize = 2048;
/// Reading the link is a request to the firmware on some NICs.
const LINK_INTERVAL: Nanos = 50_000_000;
/// mlx5 fetches all of its counters for each reading.
const XSTATS_INTERVAL: Nanos = 1_000_000_000;
const MAX_VLAN: u16 = 4094;

/// A flow that a port is to receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flow {
    pub(crate) source: Option<Ipv4Addr>,
    pub(crate) destination: SocketAddrV4,
    /// The RX queue that it is best delivered to, if there is a choice.
    pub(crate) queue: Option<u16>,
}

/// A started device.
pub(crate) struct Nic<P: PortCalls> {
    /// These are removed before the port is closed.
    rules: BTreeMap<Flow, P::Rule>,
    pub(crate) port: P,
    pub(crate) features: Features,
    clock: Option<NicClock>,
    groups: Groups,
    /// The multicast addresses that the device was last asked for.
    macs: Macs,
    /// The link's speed if it is up, and when that is next to be read.
    link: (Option<u32>, Nanos),
    /// How often the link has come up.
    link_ups: u32,
    /// The driver's counters of its pacing, and when they are next to be read.
    xstats: (BTreeMap<&'static str, u64>, Nanos),
}

impl<P: PortCalls> Nic<P> {
    /// Starts a device with one RX queue for each of `rx_pools`. A feature that turns out not to work is turned off in
    /// [`features`](Self::features).
    pub(crate) fn start<D: DeviceCalls<Port = P>>(
        mut device: D,
        mut features: Features,
        rx_pools: Vec<Pool>,
        tx_queues: usize,
        clock: &mut Clock,
    ) -> Result<(Self, D::Queues), PortError> {
        let Features { driver, launch_time, rx_timestamps, .. } = features;
        if driver.shares_with_kernel {
            device.isolate().map_err(PortError::NotIsolated)?;
        }
        let setup = PortSetup {
            rx_pools,
            tx_queues: tx_queues as u16,
            descriptors: DESCRIPTORS as u16,
            mtu: features.mtu.map(|mtu| mtu as u16),
            scatter: features.request.scatter,
            checksum_offload: features.tx_checksums,
            launch_time,
            receive_time: rx_timestamps,
        };
        let not_started =
            if launch_time { PortError::NotStartedWithLaunchTime } else { PortError::NotStarted };
        device.configure(&setup, features.offloads).map_err(not_started)?;
        if let Some(Err(error)) = setup.mtu.map(|mtu| device.set_mtu(mtu))
            && error != Error::NOT_SUPPORTED
        {
            warn!(
                "port {}: the driver refused its MTU, so long frames may be lost: {error}",
                features.request.name
            );
        }
        let (port, queues) = device.start_configured().map_err(not_started)?;
        // An input is accepted with any tag.
        if features.offloads.vlan_filter
            && let Err(error) = (0..=MAX_VLAN).try_for_each(|vlan| port.add_vlan(vlan))
        {
            warn!("port {} may not receive tagged frames: {error}", features.request.name);
        }

        let wants_clock = launch_time || rx_timestamps;
        let clock = wants_clock.then(|| NicClock::start(&port, driver.timing.clock, clock)).flatten();
        if clock.is_none() {
            do_without_clock(&mut features)?;
        }
        let names = driver.timing.xstats.iter().filter(|_| features.launch_time);
        let xstats = (names.filter_map(|&name| Some((name, port.xstat_id(name)?))).collect(), 0);
        let (rules, groups, macs) = Default::default();
        Ok((
            Self { rules, port, features, clock, groups, macs, link: (None, 0), link_ups: 0, xstats },
            queues,
        ))
    }

    /// Has the device receive these flows from now on. The flows that it had already are not interrupted.
    pub(crate) fn receive(&mut self, flows: &[Flow], report: &mut PortReport) {
        self.set_rules(flows);
        report.steered_flows = self.rules.keys().filter(|flow| flow.queue.is_some()).count();
        let (macs, driver) = (multicast_macs(flows), self.features.driver);
        match driver.groups {
            GroupFilter::None => {}
            GroupFilter::Rules => report.multicast_filter = Some("rules"),
            _ if macs == self.macs => {}
            first => {
                let filter = self.groups.set(&self.port, first, &macs);
                match &filter {
                    Err(error) => warn!("port {} may not receive multicast: {error}", report.name),
                    Ok(ALL_MULTICAST)
                        if driver.needs_trust && report.multicast_filter != Some(ALL_MULTICAST) =>
                    {
                        warn!(
                            "port {} has more groups than its filter holds, and an untrusted virtual function does not \
                         receive the rest; on its host, run `ip link set PF vf N trust on`",
                            report.name
                        )
                    }
                    Ok(_) => {}
                }
                (report.multicast_filter, self.macs) = (filter.ok(), macs);
            }
        }
    }

    /// An isolated port needs a rule for every flow. On any other, a rule only saves handing packets over.
    fn set_rules(&mut self, flows: &[Flow]) {
        let is_isolated = self.features.driver.shares_with_kernel;
        let wanted: BTreeSet<_> = flows.iter().filter(|flow| is_isolated || flow.queue.is_some()).collect();
        self.rules.retain(|flow, _| wanted.contains(flow));
        for &flow in wanted {
            if self.rules.contains_key(&flow) {
                continue;
            }
            match self.port.add_rule(flow.source, flow.destination, flow.queue.unwrap_or(0)) {
                Ok(rule) => drop(self.rules.insert(flow, rule)),
                Err(error) if is_isolated => warn!(
                    "port {} cannot receive {}, because the NIC refused a rule for it: {error}; check that \
                     `device` does not set dv_flow_en=2",
                    self.features.request.name, flow.destination
                ),
                Err(_) => {}
            }
        }
    }

    /// The link's speed in Mb/s, or `None` if the link is down. The answer may be [`LINK_INTERVAL`] old.
    pub(crate) fn link_speed(&mut self, now: Nanos) -> Option<u32> {
        if now >= self.link.1 {
            // ice reads as down whenever one request to its firmware fails.
            let speed = self.port.link_speed().or_else(|| self.port.link_speed());
            self.link_ups += u32::from(speed.is_some() && self.link.0.is_none());
            self.link = (speed, now + LINK_INTERVAL);
        }
        self.link.0
    }

    /// Whether the device has lost its set-up, and will carry nothing more.
    pub(crate) fn was_reset(&self) -> bool {
        self.port.was_reset() || self.features.driver.resets_with_link && self.link_ups > 1
    }

    /// How the NIC's clock relates to the gateway's, if it is in use.
    pub(crate) fn clock_map(&self) -> Option<ClockMap> {
        self.clock.as_ref().map(NicClock::map)
    }

    /// If the NIC's clock is in use, reads it and the driver's counters of its pacing.
    pub(crate) fn read_clock(&mut self, clock: &mut Clock, report: &mut PortReport) -> Option<ClockMap> {
        let ((ids, due), now) = (&mut self.xstats, clock.now());
        if !ids.is_empty() && now >= *due {
            *due = now + XSTATS_INTERVAL;
            let values = self.port.xstats(&Vec::from_iter(ids.values().copied())).unwrap_or_default();
            report.pacing_xstats = ids.keys().copied().zip(values).collect();
        }
        self.clock.as_mut()?.refresh(&self.port, clock)
    }
}

/// Turns off what needs the NIC's clock, unless launch time was demanded or cannot be turned off any more.
fn do_without_clock(features: &mut Features) -> Result<(), PortError> {
    features.rx_timestamps = false;
    if std::mem::take(&mut features.launch_time) {
        let Features { request, driver, .. } = features;
        let error = match request.pci.as_ref().filter(|_| driver.shares_with_kernel) {
            Some(pci) => PortError::NoRealTimeClock(pci.address.clone()),
            None => PortError::ClockUnreadable,
        };
        if request.launch_time == LaunchTime::Hardware || driver.timing.launch_is_process_wide {
            return Err(error);
        }
        warn!("port {} is paced in software: {error}", request.name);
    }
    Ok(())
}

/// The MAC addresses of the flows' groups, and of the group that IGMP queries are sent to.
pub(crate) fn multicast_macs(flows: &[Flow]) -> Macs {
    let groups = flows.iter().map(|flow| *flow.destination.ip()).filter(Ipv4Addr::is_multicast);
    groups.chain([network::Host::ALL_HOSTS]).map(|group| Mac::of_group(group).0).collect()
}
