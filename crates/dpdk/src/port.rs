//! Ethernet devices and their flow rules.

use std::ffi::{CStr, c_int, c_void};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex, PoisonError};

use dpdk_sys as sys;

use crate::error::{Error, c_string, check};
use crate::queue::{Queue, RxQueue, TxQueue};
use crate::{Eal, Pool};

/// The most ports that the installed DPDK supports.
pub const MAX_PORTS: usize = sys::XS_MAX_PORTS as usize;

/// The ports that have an owner. DPDK's control calls are not thread-safe, so this also orders them.
static OWNED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

fn control<T>(call: impl FnOnce(&mut Vec<u16>) -> T) -> T {
    call(&mut OWNED.lock().unwrap_or_else(PoisonError::into_inner))
}

/// The only owner of a probed device, which is stopped and closed when dropped.
pub struct Device {
    id: u16,
    started: bool,
    /// The RX and TX queues that have been set up.
    queues: (u16, u16),
}

/// What a device is, and what its driver can do.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The name of the DPDK driver, such as `net_pcap`.
    pub driver: String,
    /// The device's own MAC address.
    pub mac: [u8; 6],
    /// The most RX queues that can be set up.
    pub max_rx_queues: usize,
    /// The most TX queues that can be set up.
    pub max_tx_queues: usize,
    /// The largest MTU that can be set, in bytes.
    pub max_mtu: usize,
    /// Whether the device can compute the IPv4 and UDP checksums of the packets that it sends.
    pub checksum_offload: bool,
    /// Whether the device can hold each packet until a given time.
    pub launch_time: bool,
    /// Whether the device can stamp each packet with its time of arrival.
    pub receive_time: bool,
    /// The further offloads that the device has.
    pub offloads: Offloads,
    /// The version of the device's firmware, if the driver tells it.
    pub firmware: Option<String>,
    /// The NUMA node that the device is attached to, if that is known.
    pub numa_node: Option<u32>,
}

/// The queues and offloads with which a device is started.
pub struct PortSetup {
    /// The pool of each RX queue. One queue is made for each entry.
    pub rx_pools: Vec<Pool>,
    /// The number of TX queues to make.
    pub tx_queues: u16,
    /// The number of descriptors to ask for in each queue's ring.
    pub descriptors: u16,
    /// The MTU in bytes, or `None` to keep the driver's default.
    pub mtu: Option<u16>,
    /// Whether to accept frames longer than a buffer, as chains, if the driver can.
    pub scatter: bool,
    /// Whether to turn on the offload of outgoing IPv4 and UDP checksums.
    pub checksum_offload: bool,
    /// Whether to turn on sending at a given time.
    pub launch_time: bool,
    /// Whether to turn on timestamps of arrival.
    pub receive_time: bool,
}

/// The offloads that a [`PortSetup`] does not name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offloads {
    /// Sending a packet that is a chain of buffers.
    pub gather: bool,
    /// Verifying the IPv4 and UDP checksums of received packets.
    pub rx_checksums: bool,
    /// Receiving only the VLANs that [`Port::add_vlan`] has named.
    pub vlan_filter: bool,
}

/// What the device itself dropped.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct PortStats {
    /// The packets that were dropped because an RX queue was full.
    pub missed: u64,
    /// The times that the driver could not get a buffer to receive into.
    pub no_mbuf: u64,
    /// The packets that arrived with errors.
    pub rx_errors: u64,
    /// The packets that could not be sent.
    pub tx_errors: u64,
}

impl Device {
    /// Takes the device with this PCI address or virtual device name.
    pub fn claim(_: Eal, name: &str) -> Result<Self, Error> {
        let name = c_string(name)?;
        control(|owned| {
            let mut id = 0;
            // SAFETY: the environment is set up, and both pointers outlive the call.
            check(unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) })?;
            if owned.contains(&id) {
                return Err(Error::INVALID);
            }
            // SAFETY: the port is open.
            check(unsafe { sys::xs_port_watch_for_reset(id) })?;
            owned.push(id);
            Ok(Self { id, started: false, queues: (0, 0) })
        })
    }

    /// Asks the driver for the device's identity and capabilities.
    pub fn info(&self) -> Result<DeviceInfo, Error> {
        let (mut info, mut offered) = (sys::xs_port_info::default(), sys::xs_port_offloads::default());
        let mut firmware = [0_u8; 128];
        // SAFETY: the port is open, the firmware's true room is passed, and on success the shim gives a
        // terminated driver name.
        let (driver, socket) = control(|_| unsafe {
            check(sys::xs_port_info(self.id, &mut info))?;
            check(sys::xs_port_offloads(self.id, &mut offered))?;
            sys::rte_eth_dev_fw_version_get(self.id, firmware.as_mut_ptr().cast(), firmware.len());
            Ok((
                CStr::from_ptr(info.driver).to_string_lossy().into_owned(),
                sys::rte_eth_dev_socket_id(self.id),
            ))
        })?;
        let sys::xs_port_offloads { gather, rx_checksums, vlan_filter } = offered;
        let firmware = CStr::from_bytes_until_nul(&firmware).ok().filter(|text| !text.is_empty());
        Ok(DeviceInfo {
            driver,
            mac: info.mac,
            max_rx_queues: info.max_rx_queues.into(),
            max_tx_queues: info.max_tx_queues.into(),
            max_mtu: info.max_mtu.into(),
            checksum_offload: info.checksum_offload,
            launch_time: info.launch_time,
            receive_time: info.receive_time,
            offloads: Offloads { gather, rx_checksums, vlan_filter },
            firmware: firmware.map(|text| text.to_string_lossy().into_owned()),
            numa_node: socket.try_into().ok(),
        })
    }

    /// Has the device receive only the flows that rules name, and leave all else to the kernel. Call this before
    /// [`configure`](Self::configure).
    pub fn isolate(&mut self) -> Result<(), Error> {
        // SAFETY: the port is open.
        control(|_| check(unsafe { sys::xs_port_isolate(self.id) })).map(drop)
    }

    /// Sets up and starts the device. It stays open until the port and all its queues are dropped.
    pub fn start(mut self, setup: &PortSetup) -> Result<(Port, Vec<RxQueue>, Vec<TxQueue>), Error> {
        self.configure(setup, Offloads::default())?;
        self.start_configured()
    }

    /// Sets up the device and its queues.
    pub fn configure(&mut self, setup: &PortSetup, offloads: Offloads) -> Result<(), Error> {
        let pools: Vec<_> = setup.rx_pools.iter().map(|pool| pool.as_ptr()).collect();
        let raw = sys::xs_port_setup {
            rx_queues: pools.len().try_into().map_err(|_| Error::INVALID)?,
            tx_queues: setup.tx_queues,
            descriptors: setup.descriptors,
            mtu: setup.mtu.unwrap_or(0),
            scatter: setup.scatter,
            checksum_offload: setup.checksum_offload,
            launch_time: setup.launch_time,
            receive_time: setup.receive_time,
        };
        let Offloads { gather, rx_checksums, vlan_filter } = offloads;
        let offloads = sys::xs_port_offloads { gather, rx_checksums, vlan_filter };
        self.queues = (0, 0);
        // SAFETY: the port is open and stopped, and there is a live pool for each RX queue.
        control(|_| check(unsafe { sys::xs_port_configure(self.id, &raw, &offloads, pools.as_ptr()) }))?;
        self.queues = (raw.rx_queues, raw.tx_queues);
        Ok(())
    }

    /// Sets the MTU of a configured device. Some drivers ignore the one in [`PortSetup`].
    pub fn set_mtu(&mut self, mtu: u16) -> Result<(), Error> {
        // SAFETY: the port is open.
        control(|_| check(unsafe { sys::rte_eth_dev_set_mtu(self.id, mtu) })).map(drop)
    }

    /// Starts a device that [`configure`](Self::configure) has set up.
    pub fn start_configured(mut self) -> Result<(Port, Vec<RxQueue>, Vec<TxQueue>), Error> {
        if self.queues == (0, 0) {
            return Err(Error::INVALID);
        }
        // SAFETY: the port is open, and its queues are set up.
        control(|_| check(unsafe { sys::rte_eth_dev_start(self.id) }))?;
        self.started = true;
        let (port, (rx_queues, tx_queues), device) = (self.id, self.queues, Arc::new(self));
        let queue = |index| Queue { port, index, _device: device.clone() };
        let rx = (0..rx_queues).map(queue).map(RxQueue).collect();
        let tx = (0..tx_queues).map(queue).map(TxQueue).collect();
        Ok((Port(device), rx, tx))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        control(|owned| {
            // SAFETY: every queue holds the device alive, so none is in use any more.
            unsafe {
                if self.started {
                    sys::rte_eth_dev_stop(self.id);
                }
                sys::rte_eth_dev_close(self.id);
            }
            owned.retain(|&id| id != self.id);
        });
    }
}

/// The control side of a started device.
pub struct Port(Arc<Device>);

impl Port {
    /// Makes a control call that takes the port's number.
    fn call(&self, call: impl FnOnce(u16) -> c_int) -> Result<(), Error> {
        control(|_| check(call(self.0.id))).map(drop)
    }

    /// Replaces the list of multicast addresses that the device receives.
    pub fn set_multicast_list(&self, macs: &[[u8; 6]]) -> Result<(), Error> {
        // SAFETY: the port is open, and the addresses outlive the call, which copies them.
        self.call(|id| unsafe { sys::xs_port_set_groups(id, macs.as_ptr().cast(), macs.len() as u32) })
    }

    /// Has the device receive one more MAC address.
    pub fn add_address(&self, mac: [u8; 6]) -> Result<(), Error> {
        // SAFETY: the port is open, and the address outlives the call, which copies it.
        self.call(|id| unsafe { sys::xs_port_add_address(id, mac.as_ptr()) })
    }

    /// Undoes [`add_address`](Self::add_address).
    pub fn remove_address(&self, mac: [u8; 6]) -> Result<(), Error> {
        // SAFETY: the port is open, and the address outlives the call, which copies it.
        self.call(|id| unsafe { sys::xs_port_remove_address(id, mac.as_ptr()) })
    }

    /// Sets whether the device receives every multicast address.
    pub fn set_all_multicast(&self, on: bool) -> Result<(), Error> {
        let set = if on { sys::rte_eth_allmulticast_enable } else { sys::rte_eth_allmulticast_disable };
        // SAFETY: the port is open.
        self.call(|id| unsafe { set(id) })
    }

    /// Has the device receive every frame.
    pub fn enable_promiscuous(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        self.call(|id| unsafe { sys::rte_eth_promiscuous_enable(id) })
    }

    /// Has the device receive a VLAN, which needs [`Offloads::vlan_filter`].
    pub fn add_vlan(&self, vlan: u16) -> Result<(), Error> {
        // SAFETY: the port is open.
        self.call(|id| unsafe { sys::rte_eth_dev_vlan_filter(id, vlan, 1) })
    }

    /// Has the NIC deliver a flow to one RX queue, until the port is closed.
    pub fn steer(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<(), Error> {
        self.add_rule(source, destination, queue).map(|mut rule| rule.handle = std::ptr::null_mut())
    }

    /// Has the NIC deliver a flow to one RX queue, until the rule is dropped.
    pub fn add_rule(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<FlowRule, Error> {
        let (source, address) = (source.map_or(0, Ipv4Addr::to_bits), destination.ip().to_bits());
        let (id, udp_port, mut handle) = (self.0.id, destination.port(), std::ptr::null_mut());
        // SAFETY: the port is open, and `handle` outlives the call.
        control(|_| check(unsafe { sys::xs_port_steer(id, source, address, udp_port, queue, &mut handle) }))?;
        Ok(FlowRule { handle, device: self.0.clone() })
    }

    /// Whether the driver reports that the link is up.
    pub fn link_is_up(&self) -> bool {
        self.link_speed().is_some()
    }

    /// The link's speed in Mb/s, which is 0 if the driver does not know it, or `None` if the link is down.
    pub fn link_speed(&self) -> Option<u32> {
        let mut megabits = 0;
        // SAFETY: the port is open, and `megabits` outlives the call.
        control(|_| unsafe { sys::xs_port_link(self.0.id, &mut megabits) }).then_some(megabits)
    }

    /// Whether the device has lost its set-up, as a virtual function does when its physical function is reset.
    /// Call this often, on the thread that started DPDK.
    pub fn was_reset(&self) -> bool {
        // SAFETY: the port is open.
        control(|_| unsafe { sys::xs_port_was_reset(self.0.id) })
    }

    /// The NIC's clock, in its own unit.
    pub fn clock(&self) -> Result<u64, Error> {
        let mut time = 0;
        // SAFETY: the port is open, and `time` outlives the call.
        self.call(|id| unsafe { sys::xs_port_clock(id, &mut time) })?;
        Ok(time)
    }

    /// Starts the NIC's PTP clock.
    pub fn enable_timesync(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        self.call(|id| unsafe { sys::rte_eth_timesync_enable(id) })
    }

    /// The NIC's PTP clock, in nanoseconds.
    pub fn timesync_time(&self) -> Result<u64, Error> {
        let mut time = 0;
        // SAFETY: the port is open, and `time` outlives the call.
        self.call(|id| unsafe { sys::xs_port_timesync_time(id, &mut time) })?;
        Ok(time)
    }

    /// Reads the driver's extended statistic with this name, if it has one.
    pub fn xstat(&self, name: &str) -> Option<u64> {
        self.xstats(&[self.xstat_id(name)?]).ok()?.pop()
    }

    /// The id of the driver's extended statistic with this name, if it has one.
    pub fn xstat_id(&self, name: &str) -> Option<u64> {
        let (name, mut found) = (c_string(name).ok()?, 0);
        // SAFETY: the port is open, and both pointers outlive the call.
        self.call(|id| unsafe { sys::xs_port_xstat_id(id, name.as_ptr(), &mut found) }).ok()?;
        Some(found)
    }

    /// Reads several extended statistics at once. A driver may fetch all of its own for each call.
    pub fn xstats(&self, ids: &[u64]) -> Result<Vec<u64>, Error> {
        let (mut values, count) = (vec![0; ids.len()], ids.len() as u32);
        // SAFETY: the port is open, and both arrays have `count` items and outlive the call.
        self.call(|id| unsafe { sys::xs_port_xstats(id, ids.as_ptr(), values.as_mut_ptr(), count) })?;
        Ok(values)
    }

    /// Reads the device's running totals of drops and errors.
    pub fn stats(&self) -> Result<PortStats, Error> {
        let mut raw = sys::xs_port_stats::default();
        // SAFETY: the port is open, and `raw` outlives the call.
        self.call(|id| unsafe { sys::xs_port_stats(id, &mut raw) })?;
        Ok(PortStats {
            missed: raw.missed,
            no_mbuf: raw.no_mbuf,
            rx_errors: raw.rx_errors,
            tx_errors: raw.tx_errors,
        })
    }
}

/// A rule in the NIC that steers one flow to an RX queue. Dropping this removes the rule.
pub struct FlowRule {
    handle: *mut c_void,
    device: Arc<Device>,
}

// SAFETY: the handle is used only under the lock on control calls.
unsafe impl Send for FlowRule {}

impl Drop for FlowRule {
    fn drop(&mut self) {
        if !self.handle.is_null() {
            // SAFETY: the rule holds its port open, and is destroyed only here.
            control(|_| unsafe { sys::xs_port_unsteer(self.device.id, self.handle) });
        }
    }
}
